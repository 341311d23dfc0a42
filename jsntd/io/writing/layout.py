"""Which of a table's columns give a row's time and its series, and which hold the readings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jsntd.data.keys import combined, find_keys, follow
from jsntd.io.options import Options, flag, some
from jsntd.io.tables import clocks
from jsntd.io.tables.cells import Column
from jsntd.io.tables.kinds import SECOND_CLOCK, TEXT, Kinds
from jsntd.io.tables.pruning import codes_of, needless
from jsntd.io.tables.roles import find_column, is_matrix, named_values

_MOST_REPEATS = 0.2  # of the rows; with more of them at another's time, the times are no clock
_ZONED = re.compile(r".*(\d[+-]\d\d:?\d\d|Z|UTC|GMT)|\d{9,10}|\d{13}")


def _with_options(
    kinds: Kinds, header: list[str], columns: Sequence[Column], options: Options
) -> Kinds:
    """`modes` names columns of labels, and `value` those of readings."""
    labels = [find_column(name, "modes", header) for name in options.modes or ()]
    if not kinds.clock and 0 in kinds.readings and is_matrix(header, columns[0].texts, options):
        labels.append(0)
    readings = [at for at in kinds.readings if at not in labels]
    if options.value is not None:
        readings = named_values(header, replace(options, across="column"))
    others = kinds.others | dict.fromkeys(kinds.readings, "not named in --value")
    others |= {at: "labels" for at in labels if at not in kinds.clock.values()}
    return replace(
        kinds,
        readings=readings,
        others={at: others[at] for at in sorted(others) if at not in readings},
        clock={kind: at for kind, at in kinds.clock.items() if at not in readings},
    )


@dataclass(frozen=True)
class Layout:
    """The columns by their position.

    Attributes:
        others: those that are carried along, each with what it is.
        keys: those of labels that tell the rows apart, beside the `times`.
        series: for each row, the number of its labels if there is a `clock`; else 0.
        shifts: the other columns that may follow the clock, each with its lead.
        zoned: whether the stamps say how they stand to UTC.
        timed: whether time runs across the titles.
    """

    readings: list[int]
    others: dict[int, str]
    keys: list[int]
    series: np.ndarray
    clock: clocks.Clock | None = None
    times: list[int] = field(default_factory=list)
    shifts: dict[int, np.timedelta64] = field(default_factory=dict)
    zoned: bool = False
    timed: bool = False

    @classmethod
    def of(
        cls,
        header: list[str],
        columns: Sequence[Column],
        options: Options,
        separator: str,
        computed: np.ndarray,
    ) -> Self:
        """`computed` marks the columns of formulas."""
        kinds = _with_options(Kinds.of(header, columns, options), header, columns, options)
        formulas = {at: "formulas" for at in (*kinds.readings, *kinds.others) if computed[at]}
        readings = [at for at in kinds.readings if at not in formulas]
        kinds = replace(kinds, readings=readings, others=kinds.others | formulas)
        if not kinds.readings:
            raise ValueError(
                f"none of its columns holds numbers ({some(filter(None, header), 6)}); name the "
                f"readings in {flag('value')}, and the words for a gap in {flag('missing')}"
            )
        named = [at for at, kind in kinds.others.items() if kind == "labels"]
        plain = cls(kinds.readings, kinds.others, [], np.zeros(len(columns[0].codes), int))
        if not kinds.clock:
            if kinds.others.get(0) == TEXT:
                clocks.check_times(columns[0])
            texts = {at: columns[at] for at, kind in kinds.others.items() if kind == TEXT}
            is_long = len(kinds.readings) == 1 and not options.modes
            spare = (
                needless(header, texts, kinds.readings, wide=False, quiet=True)
                if is_long
                else texts
            )
            return replace(
                plain, keys=named or [k for k in texts if k not in spare], timed=kinds.timed
            )
        parts = {kind: columns[at] for kind, at in kinds.clock.items()}
        clock = clocks.read_clock(parts, options, separator)
        moments = np.unique(clock.instants, return_inverse=True)[1]
        codes = {at: codes_of(columns[at]) for at in named or kinds.labels}
        keys = named or find_keys(moments, codes)
        series = combined([plain.series, *(codes[at] for at in keys)])
        settled = follow([codes[at] for at in keys], {} if options.value else codes)
        readings = [at for at in kinds.readings if at not in (*keys, *settled)]
        repeats = len(series) - 1 - combined([series, moments]).max()
        if not readings or not moments.any() or repeats > max(1, _MOST_REPEATS * len(series)):
            return replace(
                plain,
                others=kinds.others | dict.fromkeys(kinds.clock.values(), "times that repeat"),
            )
        first = np.unique(series, return_index=True)[1]
        found = cls(
            readings,
            {
                at: kind
                for at, kind in (dict.fromkeys(settled, "labels") | kinds.others).items()
                if at not in keys
            },
            keys,
            np.argsort(np.argsort(first))[series],  # in the order in which they first appear
            clock,
            [*kinds.clock.values()],
            zoned=bool(_ZONED.fullmatch(next(iter(parts.values())).texts[0])),
        )
        return found._with_shifts(header, columns, options)

    def _with_shifts(self, header: list[str], columns: Sequence[Column], options: Options) -> Self:
        """A second clock may lead the first, as the end of an interval does; a weekday does not."""
        assert self.clock is not None
        shifts, wall = {}, self.clock.wall
        for at, kind in self.others.items() if wall.dtype.kind == "M" else ():
            if kind in (SECOND_CLOCK, TEXT):
                shifts[at] = np.timedelta64(0, "us")
            if kind == SECOND_CLOCK and clocks.kind_of("time", columns[at].texts) == "stamp":
                leads = clocks.stamps(columns[at], options.date_order).wall - wall
                shifts[at] = shifts[at] if np.ptp(leads) else leads[0]
        return replace(
            self,
            shifts={at: own for at, own in shifts.items() if not self.is_of_series(columns[at])},
        )

    def is_of_series(self, column: Column) -> bool:
        """Whether a column is the same throughout each series."""
        return bool(combined([self.series, codes_of(column)]).max() == self.series.max())

    def series_names(self, columns: Sequence[Column]) -> list[list[str]]:
        """The labels of each series."""
        first = np.unique(self.series, return_index=True)[1]
        return [[columns[at].texts[columns[at].codes[row]] for at in self.keys] for row in first]
