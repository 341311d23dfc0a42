"""The package as others install it, and the examples of the manual."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jsntd

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
FIT = """
import sys
for extra in "pandas h5py xarray PIL matplotlib tqdm click tensorly sklearn".split():
    sys.modules[extra] = None
import pathlib, jsntd, numpy as np
from jsntd import *
home = pathlib.Path(jsntd.__file__).parent
assert home.parent == pathlib.Path(sys.argv[1]) and (home / "py.typed").exists()
y = np.ones((12, 10, 8))
y[0, 0, 0] = np.nan
print(jsntd.fit(y, 2).impute(y)[0, 0, 0])
"""


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_fits_without_the_extras(source, tmp_path):
    tree, target = tmp_path / "tree", tmp_path / "site"
    shutil.copytree(ROOT / "jsntd", tree / "jsntd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tree)
    pip, offline = (
        (sys.executable, "-m", "pip", "--quiet"),
        ("--no-deps", "--no-build-isolation", "--no-index"),
    )
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, tree)
        (location,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        author = ("-c", "user.name=jsntd", "-c", "user.email=jsntd@example.invalid")
        for command in (
            ("init",),
            ("add", "."),
            (*author, "commit", "--no-gpg-sign", "-m", "Copy"),
        ):
            run("git", *command, cwd=tree)
        location = f"git+{tree.as_uri()}"
    else:
        pytest.skip("git is not installed")
    run(*pip, "install", *offline, "--target", target, location)
    environment = {**os.environ, "PYTHONPATH": str(target)}
    printed = run(sys.executable, "-c", FIT, target, cwd=tmp_path, env=environment)
    assert float(printed) == pytest.approx(1, abs=1e-3)
    (tmp_path / "in.csv").write_text(table := "day,a,b\n2023-01-02,1,2\n2023-01-03,3,5\n")
    run(target / "bin" / "jsntd", "fill", "in.csv", "out.csv", cwd=tmp_path, env=environment)
    assert (tmp_path / "out.csv").read_text() == table


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    for name in dir(jsntd):
        assert getattr(jsntd, name).__doc__
        assert re.search(rf"`(jsntd\.)?{name}\b", reference), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert "jsntd" in names or any(
        getattr(v, "__name__", "").startswith("jsntd") for v in names.values()
    )


def test_the_manuals_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
