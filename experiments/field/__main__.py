"""Make the manual's tables of real cases. A run goes on from the results that it finds."""

import argparse
import json
from pathlib import Path

from experiments.field.cases import CASES
from experiments.field.runs import Row, run_complete, run_peers
from experiments.field.tables import BEGIN, END, tables, with_tables
from jsntd.atomic import replacing


def _write(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.field", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data; see experiments/README.md")
    parser.add_argument("words", nargs="*", help="only the cases whose name has all of these")
    parser.add_argument("--out", type=Path, default=Path("out/field"), help="for the results")
    parser.add_argument("--seed", type=int, default=0, help="for other masks than the manual's")
    parser.add_argument("--manual", type=Path, help="a page whose tables are to be replaced")
    return parser


def main(arguments: list[str] | None = None) -> None:
    given = (parser := _parser()).parse_args(arguments)
    wanted = [case for case in CASES if set(given.words) <= set(case.name.split())]
    if not wanted:
        parser.error(f"no case has those words; they are {', '.join(c.name for c in CASES)}")
    if missing := sorted({str(path) for c in wanted if not (path := c.path(given.data)).is_file()}):
        parser.error(f"{', '.join(missing)} not found; experiments/README.md lists the files")
    if (page := given.manual) and not (page.is_file() and BEGIN in page.read_text("utf-8")):
        parser.error(f"{page} has no place for the tables; give a page with {BEGIN} and {END}")
    given.out.mkdir(parents=True, exist_ok=True)
    results: dict[str, Row] = {case.name: {} for case in wanted}
    for part, run in (("peers", run_peers), ("complete", run_complete)):
        path = given.out / f"{part}-{given.seed}.json"
        rows = json.loads(path.read_text()) if path.exists() else {}
        for case in wanted:
            if case.name not in rows:
                rows[case.name] = run(case, case.load(given.data, given.seed))
                _write(path, json.dumps(rows, indent=1, default=float) + "\n")
                print(f"{part}: {case.name}", flush=True)
            results[case.name] |= rows[case.name]
    text = tables({case: results[case.name] for case in wanted})
    print(text)
    if page:
        _write(page, with_tables(page.read_text("utf-8"), text))


if __name__ == "__main__":
    main()
