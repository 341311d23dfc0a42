"""What a file with gaps hands to the filling, and what it gets back."""

from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jsntd.io.tables.grids import Grid


class Fills(NamedTuple):
    """Arrays of the data's shape: those of a completion, and each fill's expected error."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    filled: np.ndarray
    errors: np.ndarray


class Extras(NamedTuple):
    """Whether to add the intervals' ends, and marks of what was filled."""

    intervals: bool
    flags: bool

    @property
    def names(self) -> list[str]:
        """The fields of `Fills` that are added, which also end their titles."""
        return ["lower", "upper"] * self.intervals + ["filled"] * self.flags


class Tally(NamedTuple):
    """One column or variable: its gaps filled and left, and the fills' root mean square error."""

    name: str
    filled: int
    left: int
    error: float
    unit: str = ""

    @classmethod
    def of(cls, name: str, fills: Fills, unit: str = "") -> "Tally":
        errors = fills.errors[fills.filled].astype(float)
        error = float(np.hypot.reduce(errors) / np.sqrt(len(errors))) if len(errors) else np.nan
        return cls(name, len(errors), int(np.isnan(fills.values).sum()), error, unit)


class Series(NamedTuple):
    """For a picture: the name and the places of the rows, and `Fills` as rows by named columns."""

    axis: str
    places: np.ndarray
    names: list[str]
    fills: Fills


@dataclass
class Gappy:
    """A user's file, opened to be filled.

    Attributes:
        data, where: as `complete` takes them.
        gaps: how many there are to fill.
        carried: the columns or variables that are no readings, each with what it is.
        remarks: what was added or left, each under a word.
    """

    data: Any = None
    where: Any = None
    gaps: int = 0
    carried: dict[str, str] = field(default_factory=dict)
    remarks: list[tuple[str, str]] = field(default_factory=list)

    def readings(self) -> np.ndarray:
        """The data as the arrays of its completion are laid out."""
        raise NotImplementedError

    def unfilled(self) -> Fills:
        """In place of a completion, if there is no gap to fill."""
        values = self.readings()
        return Fills(values, values, values, np.zeros(values.shape, bool), 0 * values)

    def write(self, stream: BinaryIO, fills: Fills, extras: Extras) -> list[Tally]:
        """Write the file with its gaps filled."""
        raise NotImplementedError

    def series(self, fills: Fills) -> Series:
        raise NotImplementedError


class Added(NamedTuple):
    """A further column, with the text of each row, made from the column `source`."""

    title: str
    source: int
    kind: str
    cells: np.ndarray


class Edits(NamedTuple):
    """How a table changes. Each array has an item for each row that is written.

    Attributes:
        rows: the row of the table that it is or, if it is `new`, whose other cells it copies.
        lines: that row's line.
        cells: by column, the new text or None. Empty text is no value.
    """

    rows: np.ndarray
    lines: np.ndarray
    new: np.ndarray
    cells: dict[int, np.ndarray]
    added: list[Added]

    def changes(self, at: int) -> dict[int, str]:
        """The new cells of one row."""
        return {k: own[at] for k, own in self.cells.items() if own[at] is not None}


class Store:
    """The format that a table is kept in.

    Attributes:
        rigid: why no row can be added, if none can.
    """

    grid: Grid
    rigid: str = ""

    def locked(self, lines: np.ndarray, columns: list[int]) -> np.ndarray:
        """Marks the cells of those lines and columns that hold formulas."""
        return np.zeros((len(lines), len(columns)), bool)

    def write(self, stream: BinaryIO, edits: Edits) -> None:
        raise NotImplementedError


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
