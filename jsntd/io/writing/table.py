"""A table's readings as a frame of time by sensor, and its fills as edits of the table."""

from typing import Any, BinaryIO

import numpy as np

from jsntd.data.keys import combined
from jsntd.extras import require
from jsntd.io.options import Options, flag
from jsntd.io.tables import clocks
from jsntd.io.tables.cells import Column, is_bound, is_number, parse_values, tidy, unflagged
from jsntd.io.writing.layout import Layout
from jsntd.io.writing.protocol import (
    Added,
    Edits,
    Extras,
    Fills,
    Gappy,
    Series,
    Store,
    Tally,
    counted,
)
from jsntd.io.writing.spelling import Precision, spelled_times
from jsntd.io.writing.steps import absent_steps, longest_pause

_SPARSEST = 20  # cells of the frame for each of the table's
_ROUNDING: dict[str, Any] = {"values": np.round, "lower": np.floor, "upper": np.ceil}


def _without(column: Column, formulas: np.ndarray) -> tuple[Column, np.ndarray]:
    """The column with gaps for its formulas and bare limits, and where those are."""
    kept = formulas | np.array([*map(is_bound, column.texts)])[column.codes]
    cells = np.where(kept, "", np.array(column.cells, object)[column.codes])
    return Column.of(column.name, cells.tolist(), column.lines) if kept.any() else column, kept


class GappyTable(Gappy):
    """The table's own rows come first, and after them those of the absent steps."""

    def __init__(self, store: Store, options: Options, max_gap: object) -> None:
        super().__init__()
        self.store, grid = store, store.grid
        self.header, self.columns = grid.header, grid.columns(range(len(grid.header)))
        self.lines, self.count = self.columns[0].lines, len(self.columns[0].lines)
        # A formula's stored result is no reading, and nor is a bare limit. Both stay as they are.
        formulas = store.locked(self.lines, list(range(len(self.header))))
        self.layout = layout = Layout.of(
            grid.header, self.columns, options, grid.separator, formulas.mean(0) > 0.5
        )
        self.computed = np.flatnonzero(formulas.any(0)).tolist()
        self.carried = {grid.header[at] or f"column {at + 1}": v for at, v in layout.others.items()}
        columns, kept = zip(
            *(_without(self.columns[at], formulas[:, at]) for at in layout.readings)
        )
        self.values = np.transpose([parse_values(own, options, grid.separator) for own in columns])
        self.kept = np.transpose(kept)
        options.mark_codes(self.values, by_column=not layout.timed)
        self.stamps: dict[int, list[str]] = {}
        self.rows, clock = self._with_absent(max_gap)
        self.series_of = layout.series[self.rows]
        self._arrange(clock)

    def _cells(self, at: int) -> np.ndarray:
        return np.array(self.columns[at].cells, object)[self.columns[at].codes]

    def _with_absent(self, max_gap: object) -> tuple[np.ndarray, clocks.Clock | None]:
        """Each row or the one that it follows, and the clock of all."""
        layout, rows = self.layout, np.arange(self.count)
        if (clock := layout.clock) is None:
            return rows, None
        longest = longest_pause(len(np.unique(clock.instants)), max_gap)
        after, new, remarks = absent_steps(clock, layout.series, longest, zoned=layout.zoned)
        self.remarks += [("left", remark) for remark in remarks]
        for at in [*layout.times, *layout.shifts] if len(after) else ():
            shift = layout.shifts.get(at, 0)
            moved = (own._replace(wall=own.wall + shift) for own in (clock, new))
            if (texts := spelled_times(self._cells(at), *moved)) is not None:
                self.stamps[at] = texts
        unspelled = "its stamps are spelled in several ways" * (
            not {*layout.times} <= {*self.stamps}
        )
        if len(after) and (cause := self.store.rigid or unspelled):
            self.remarks.append(("left", f"{counted(len(after), 'absent step')}, as {cause}"))
            return rows, clock
        return np.append(rows, after), clocks.Clock(*map(np.concatenate, zip(clock, new)))

    def _row_places(self, clock: clocks.Clock) -> np.ndarray:
        """The rows' times, with a repeated one, as at the end of daylight saving, set apart."""
        times, pandas = clock.instants, require("pandas", "io")
        pairs = combined([self.series_of, np.unique(times, return_inverse=True)[1]])
        turn = pandas.Series(pairs).groupby(pairs).cumcount().to_numpy()
        if not turn.any():
            return times
        return times + np.diff(np.unique(times)).min() * (turn / (turn.max() + 1))

    def _arrange(self, clock: clocks.Clock | None) -> None:
        """Put the readings in a frame, and note each cell's row and column there."""
        layout, pandas = self.layout, require("pandas", "io")
        titles = [self.header[at] for at in layout.readings]
        down, across = np.indices((len(self.rows), len(titles)))
        index, self.names = pandas.RangeIndex(len(self.rows), name="row"), titles
        if clock is not None:
            places, slots = np.unique(self._row_places(clock), return_inverse=True)
            index = pandas.Index(places, name="time")
            down, across = slots[down], across + len(titles) * self.series_of[:, None]
            self.names = [
                " ".join([*name, title] if len(titles) > 1 or not name else name)
                for name in layout.series_names(self.columns)
                for title in titles
            ]
        elif layout.timed:
            down, across, line = across, down, np.zeros(len(titles), int)
            years = all(map(str.isdecimal, titles))
            stamps = None if years else clocks.stamps(Column.of("of titles", titles, line), None)
            index = pandas.Index(
                [*map(int, titles)] if stamps is None else stamps.instants, name="time"
            )
            self.names = [f"line {line}" for line in self.lines]
            if layout.others:
                self.names = [*map(str.strip, self._cells(min(layout.others)))]
        elif len(layout.keys) > 1:
            index = pandas.MultiIndex.from_arrays([self.columns[at].codes for at in layout.keys])
        shape, self.place = (len(index), len(self.names)), (down, across)
        if shape[0] * shape[1] > _SPARSEST * down.size:
            raise ValueError(
                f"its {len(self.names):,} series have their rows at different times; round the "
                f"times to a common clock, or name other columns of labels in {flag('modes')}"
            )
        numbers, wanted = np.full(shape, np.nan), np.zeros(shape, bool)
        numbers[down[: self.count], across[: self.count]] = self.values
        wanted[self.place] = ~np.pad(self.kept, ((0, len(self.rows) - self.count), (0, 0)))
        if kept := np.count_nonzero(self.kept):
            self.remarks.append(("left", f"{counted(kept, 'cell')} with a formula or a bare limit"))
        if (empty := np.isnan(numbers).all(0)).all():
            raise ValueError(f"it holds no readings; name their columns in {flag('value')}")
        if empty.any():
            names = ", ".join(np.array(self.names)[empty][:12])
            self.remarks.append(("left", f"{names}, with no reading at all"))
        scale = not layout.timed and all(map(is_number, self.names)) and clock is None
        self.data = pandas.DataFrame(numbers, index, None if scale else self.names)
        self.where = wanted & ~empty
        self.gaps = int(np.count_nonzero(self.where & np.isnan(numbers)))

    def readings(self) -> np.ndarray:
        return self.data.to_numpy()

    def _order(self, new: np.ndarray) -> np.ndarray:
        """The table's rows with the `new` ones among them, by time or else within their series."""
        own, times = np.arange(self.count), self.place[0][:, 0]
        sign = 1 if np.sign(np.diff(times[own])).sum() >= 0 else -1
        rows, times = np.append(own, new), sign * times
        if not len(new) or (np.diff(times[own]) >= 0).all():
            key = times * (self.series_of.max() + 1) + self.series_of
            key = key if (np.diff(key[own]) >= 0).all() else times
            before = np.searchsorted(key[own], key[new], "right") - 0.5
        else:
            before = self.rows[new] + sign / 2
        return rows[np.lexsort((self.series_of[rows], times[rows], np.append(own, before)))]

    def _spelled(self, k: int, fills: Fills, extras: Extras) -> dict[str, np.ndarray]:
        """By field, the text of each row of the `k`th column of readings; None where it stays."""
        cells, found = self._cells(self.layout.readings[k]), {}
        seen, filled = np.isfinite(self.values[:, k]), fills.filled[:, k]
        for name in ("values", *extras.names):
            found[name] = np.full(len(filled), None if name == "values" else "", object)
        for series in range(self.series_of.max() + 1) if filled.any() or extras.intervals else ():
            own = self.series_of == series
            known = seen & own[: self.count] if (seen & own[: self.count]).any() else seen
            precision = Precision.of(cells[known], self.values[known, k])
            for name in found.keys() - {"filled"}:
                numbers = getattr(fills, name)[own & filled, k]
                found[name][own & filled] = precision.spell(numbers, _ROUNDING[name])
        for name in found.keys() & {"lower", "upper"}:
            found[name][np.flatnonzero(seen)] = [unflagged(tidy(cell)) for cell in cells[seen]]
        if extras.flags:
            found["filled"] = np.where(filled, "1", "0").astype(object)
        return found

    def _edits(self, fills: Fills, extras: Extras, order: np.ndarray) -> Edits:
        layout, is_new, cells, added = self.layout, order >= self.count, {}, []
        for at in range(len(self.header)) if is_new.any() else ():
            if at in self.stamps:
                cells[at] = np.array([None] * self.count + self.stamps[at], object)[order]
            elif at in (*layout.readings, *self.computed) or not layout.is_of_series(
                self.columns[at]
            ):
                cells[at] = np.where(is_new, "", np.array(None))
        for k, at in enumerate(layout.readings):
            texts = {name: own[order] for name, own in self._spelled(k, fills, extras).items()}
            cells[at] = np.where(fills.filled[order, k], texts["values"], cells.get(at))
            for name in extras.names:
                title = f"{self.header[at]}_{name}"
                while title in self.header:
                    title += "_"
                added.append(Added(title, at, name, texts[name]))
        return Edits(self.rows[order], self.lines[self.rows[order]], is_new, cells, added)

    def _tallies(self, fills: Fills, rows: np.ndarray) -> list[Tally]:
        readings, head = self.layout.readings, self.store.grid.head
        units = [
            head[1][1][at].strip() if len(head) > 1 and at < len(head[1][1]) else ""
            for at in readings
        ]
        values = np.array(fills.values)
        values[: self.count][self.kept] = 0  # those are no gaps
        fills, found = fills._replace(values=values), []
        for series in range(self.series_of.max() + 1):
            own = rows[self.series_of[rows] == series]
            for k, at in enumerate(readings):
                name = (
                    self.header[at] if self.layout.timed else self.names[series * len(readings) + k]
                )
                found.append(Tally.of(name, Fills(*(a[own, k] for a in fills)), units[k]))
        return found

    def write(self, stream: BinaryIO, fills: Fills, extras: Extras) -> list[Tally]:
        fills = Fills(*(own[self.place] for own in fills))
        new = self.count + np.flatnonzero(fills.filled[self.count :].any(1))
        if len(new):
            self.remarks.insert(0, ("added", f"{counted(len(new), 'row')} for absent steps"))
        if (lacking := len(self.rows) - self.count - len(new)) > 0:
            self.remarks.append(("left", f"{counted(lacking, 'absent step')} that got no fill"))
        self.store.write(stream, self._edits(fills, extras, order := self._order(new)))
        return self._tallies(fills, order)

    def series(self, fills: Fills) -> Series:
        index, layout = self.data.index, self.layout
        places = np.arange(len(index)) if index.nlevels > 1 else index.to_numpy()
        axis = self.header[layout.times[0]] if layout.times else ""
        in_utc = layout.clock is not None and (layout.clock.instants != layout.clock.wall).any()
        return Series(
            f"{axis or index.name or 'row'}{' (UTC)' if in_utc else ''}", places, self.names, fills
        )
