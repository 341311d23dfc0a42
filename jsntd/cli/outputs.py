"""The files that a command writes: checked before the work, and written model first."""

import contextlib
import math
import os
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

import jsntd
from jsntd.atomic import check_writable, replacing
from jsntd.cli import stopping
from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io import folders
from jsntd.io.guards import spell
from jsntd.io.images import pictures
from jsntd.io.labels import mode_names
from jsntd.io.listing import files_in
from jsntd.io.writing import export, factors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jsntd.completion.result import Completion
    from jsntd.fitting.result import Result

_SUFFIXES = {
    "out": (".npz",),
    "completed": export.SUFFIXES,
    "reconstructed": export.SUFFIXES,
    "plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg"),
}
# Bytes per entry at the peak: the estimate and a copy; or it, the data, the gaps and the outcome.
_PEAK = {"reconstructed": 16, "completed": 27}


def same_file(first: str, second: str) -> bool:
    one, other = (os.path.realpath(os.path.expanduser(path)) for path in (first, second))
    with contextlib.suppress(OSError):
        return os.path.samefile(one, other)
    return os.path.normcase(one) == os.path.normcase(other)


def _rescue(result: "Result") -> str:
    """Save under a new name in the working folder, or else in the temporary one."""
    name = f"jsntd-model-{secrets.token_hex(4)}.npz"
    try:
        result.save(name)
    except OSError:
        name = os.path.join(tempfile.gettempdir(), name)
        result.save(name)
    return name


@dataclass(frozen=True)
class Outputs:
    """The path that each flag of `fit` gave, or None; `renamed` has another command's names."""

    out: str | None = None
    completed: str | None = None
    reconstructed: str | None = None
    plot: str | None = None
    factors: str | None = None
    max_memory: float | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)

    @property
    def paths(self) -> dict[str, str]:
        return {flag: path for flag in _SUFFIXES if (path := getattr(self, flag)) is not None}

    def check_paths(self, source: str, init: str | None = None, *inputs: str) -> None:
        """Refuse what cannot be written or would destroy a file. A model may replace `init`."""
        taken = {"the input": source} | {f"the input {path}": path for path in inputs}
        for kind, path in self.paths.items():
            flag = self.renamed.get(kind, kind)
            for owner, other in taken.items():
                if same_file(path, other):
                    raise ValueError(f"--{flag} {path} is the same file as {owner}; use another")
            if kind != "out" and init is not None and same_file(path, init):
                raise ValueError(f"--{flag} {path} is the same file as --init; use another")
            target = check_writable(path)
            if (suffix := Path(path).suffix.lower()) not in _SUFFIXES[kind]:
                raise ValueError(
                    f"--{flag} {path} has an unknown suffix; end it in {', '.join(_SUFFIXES[kind])}"
                )
            if suffix in (".png", ".jpg", ".jpeg") and same_file(str(target.parent), source):
                raise ValueError(
                    f"--{flag} {path} would become one of the input's images; use another folder"
                )
            beside = suffix in folders.SUFFIXES and same_file(str(target.parent), source)
            if beside and not files_in(target.parent, pictures.SUFFIXES):
                raise ValueError(
                    f"--{flag} {path} would become one of the input's samples; use another folder"
                )
            taken[f"--{flag}"] = path
        if self.plot is not None:
            require("matplotlib", "plot")

    def check_factors(self, like: "Labelled | Result", is_cp: bool, *inputs: str) -> None:
        """Refuse a folder that cannot be written, or in which another file would be lost."""
        if self.factors is None:
            return
        folder = Path(self.factors).expanduser().resolve()
        if not (nearest := next(own for own in (folder, *folder.parents) if own.exists())).is_dir():
            raise ValueError(f"--factors {self.factors}: {nearest.name} is a file; name a folder")
        check_writable(nearest / f"jsntd-{secrets.token_hex(4)}.csv")
        if same_file(self.factors, inputs[0]):
            raise ValueError(f"--factors {self.factors} is the input's folder; use another")
        for name in factors.file_names(mode_names(like), is_cp):
            path = folder / name
            taken = any(same_file(str(path), own) for own in (*inputs, *self.paths.values()))
            if taken or (path.exists() and not factors.is_ours(path)):
                raise ValueError(
                    f"--factors {self.factors} would replace {name}, which is in use or holds "
                    "other data; use another folder"
                )

    def check_sizes(self, shape: tuple[int, ...]) -> None:
        """Refuse a whole tensor that memory, the disk or the format would not hold."""
        from jsntd.running.memory import memory_limit, refuse_above

        for flag, path in self.paths.items():
            if flag in _PEAK:
                refuse_above(
                    memory_limit(self.max_memory, on_device=False),
                    _PEAK[flag] * math.prod(shape),
                    f"--{self.renamed.get(flag, flag)}, a whole tensor of shape {spell(shape)},",
                    "save only a model, with jsntd fit, and use its predict(indices) in Python",
                )
                export.check_export(path, shape, 8)

    def save_model(self, result: "Result") -> str:
        """Save the model, under a new name if there is no --out, and say where it is."""
        with stopping.undisturbed():
            if self.out is None:
                return _rescue(result)
            try:
                result.save(self.out)
            except OSError as error:
                raise OSError(f"{error}; the model is saved as {_rescue(result)}") from error
            return self.out

    @contextlib.contextmanager
    def rescuing(self) -> Iterator[None]:
        """Around a fit and `write`: a signal saves the model so far and ends the command."""
        _ = jsntd.fit  # imported now, while a signal still ends the process at once
        with stopping.unwinding():
            try:
                yield
            except jsntd.Interrupted as stop:
                saved = (
                    f"saved the best model so far; go on with --init {self.save_model(stop.result)}"
                )
                click.echo(f"interrupted: {saved}", err=True)
                raise click.exceptions.Exit(stopping.status()) from None

    def save_tensor(self, flag: str, tensor: Labelled) -> None:
        with stopping.unwinding():
            export.export(tensor, self.paths[flag])

    def save_figure(self, figure: "Figure") -> None:
        path = self.paths["plot"]
        with stopping.unwinding(), replacing(path) as stream:
            figure.savefig(stream, format=Path(path).suffix[1:].lower())

    def write(self, result: "Result", data: Labelled | None) -> None:
        """Write every file that was asked for, the model first."""
        if self.out is not None:
            self.save_model(result)
        if stopping.received():
            raise KeyboardInterrupt
        if self.factors is not None:
            with stopping.undisturbed():
                factors.write_factors(result, self.factors)
        plain, limit = replace(result, from_xarray=False), self.max_memory
        for flag in self.paths:
            if flag == "plot":
                plot = jsntd.plot
                self.save_figure(
                    plot.components(plain) if plain.is_cp else plot.overview(plain, data)
                )
            elif flag != "out":
                if flag == "completed":
                    tensor = plain.impute(data, max_memory=limit)
                else:
                    tensor = plain.reconstruct(max_memory=limit)
                self.save_tensor(flag, Labelled(tensor, result.dims, result.coords))
                del tensor  # before the next one is formed

    def write_completion(self, done: "Completion", intervals: bool) -> None:
        """Write the model, the filled tensor with its marks, and the picture, as asked."""
        from jsntd.plot.page import completion_page

        if self.out is not None:
            self.save_model(done.model)
        if stopping.received():
            raise KeyboardInterrupt
        (values, lower, upper, filled), dims = done.arrays, done.model.dims
        beside = {"filled": filled} | ({"lower": lower, "upper": upper} if intervals else {})
        tensor = Labelled(values, dims and dims[: values.ndim], done.model.coords)
        with stopping.unwinding():
            export.export(tensor, self.paths["completed"], beside)
        if self.plot is not None:
            self.save_figure(completion_page(done))
