"""The output folder. Each figure, method and noise has files of its own, so runs can share it."""

import csv
import io
import json
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.paper.figures import METHODS, NOISES, Figure, figures
from experiments.paper.methods import Tried

Curve = dict[float, float]  # by sampling ratio


def write_whole(path: Path, content: str | bytes) -> None:
    """Write by renaming, so that another process never reads half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    draft.write_bytes(content.encode() if isinstance(content, str) else content)
    draft.replace(path)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_whole(path, text.getvalue())


def read_table(path: Path) -> list[dict[str, str]]:
    """The complete lines of a table, which may be missing or still growing."""
    text = path.read_text() if path.exists() else ""
    return list(csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1])))


def part(out: Path, figure: Figure, *names: str) -> Path:
    return out / "rows" / f"{'-'.join((f'figure{figure.number}', *names))}.csv"


def read_search(out: Path, figure: Figure, noise: str) -> list[Tried]:
    """The points of the paper's grid that were tried."""
    rows = read_table(part(out, figure, "paper", noise, "search"))
    return [Tried(*map(float, row.values())) for row in rows]


def size_of(out: Path) -> str | None:
    """The size of the study that the folder holds, if it holds one."""
    marker = out / "rows" / "study.json"
    return json.loads(marker.read_text())["size"] if marker.exists() else None


def claim(out: Path, size: str) -> None:
    """Mark the folder as holding a study of this size, unless it holds another."""
    if (found := size_of(out)) not in (None, size):
        raise ValueError(f"{out} holds the {found} study, not the {size} one; give another --out")
    write_whole(out / "rows" / "study.json", json.dumps({"size": size}) + "\n")


@dataclass(frozen=True)
class Results:
    """One figure's rows by (method, noise) and ratio, and its bounds' rows."""

    figure: Figure
    rows: dict[tuple[str, str], dict[float, list[dict[str, str]]]]
    bounds: list[dict[str, str]]

    def curve(self, method: str, noise: str, column: str | None = None) -> Curve:
        """The mean over trials, by default of the figure's own measure."""
        cells, name = self.rows.get((method, noise), {}), column or self.figure.measure
        return {p: float(np.mean([float(r[name]) for r in cells[p]])) for p in sorted(cells)}

    def paired(self, first: str, second: str, noise: str) -> tuple[Curve, Curve]:
        """Two methods' means over only the trials that both have run. Rows are in trial order."""
        a, b = (self.rows.get((method, noise), {}) for method in (first, second))
        rows = {
            (method, noise): {p: own[p][: len(other[p])] for p in own if p in other}
            for method, own, other in ((first, a, b), (second, b, a))
        }
        shared = Results(self.figure, rows, self.bounds)
        return shared.curve(first, noise), shared.curve(second, noise)

    def bound(self, name: str, noise: str) -> Curve:
        """The bound of the "tucker" or the "matrix" model."""
        return {float(r["ratio"]): float(r[name]) for r in self.bounds if r["noise"] == noise}

    def bound_applies(self, noise: str) -> bool:
        return all(row["applies"] == "True" for row in self.bounds if row["noise"] == noise)

    @property
    def caption(self) -> str:
        counts = {
            method: min(
                len(cell) for (m, _), c in self.rows.items() if m == method for cell in c.values()
            )
            for method, _ in self.rows
        }
        most = max(counts.values())
        fewer = "".join(f", {n} for {method}" for method, n in counts.items() if n < most)
        return (
            f"{self.figure.name}: {' x '.join(map(str, self.figure.shape))}, "
            f"rank {self.figure.rank}, {most} trial{'s' * (most > 1)}{fewer}"
        )

    def table(self) -> list[dict[str, Any]]:
        """One row of means per cell."""
        table = []
        for (method, noise), cells in self.rows.items():
            for ratio, cell in sorted(cells.items()):
                row = {"method": method, "noise": noise, "ratio": ratio, "trials": len(cell)}
                for name in ("relative_error", "mse", "seconds"):
                    row[name] = f"{self.curve(method, noise, name)[ratio]:.5g}"
                table.append(row | {"converged": sum(r["converged"] == "True" for r in cell)})
        return table


def read_results(out: Path) -> list[Results]:
    """Every figure that has rows."""
    found = []
    for figure in figures(size_of(out) or "full"):
        rows: dict[tuple[str, str], Any] = {}
        for method in METHODS:
            for noise in NOISES:
                for row in read_table(part(out, figure, method, noise)):
                    cells = rows.setdefault((method, noise), defaultdict(list))
                    cells[float(row["ratio"])].append(row)
        if rows:
            found.append(Results(figure, rows, read_table(part(out, figure, "bounds"))))
    return found
