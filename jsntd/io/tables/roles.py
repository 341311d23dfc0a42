"""Which columns of a table give the modes, and which the values."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

from jsntd.data.keys import combined
from jsntd.io.options import Options, flag, some
from jsntd.io.tables import dates
from jsntd.io.tables.cells import Column, gap_words, is_gap, is_number, unflagged
from jsntd.io.tables.grids import Grid, key
from jsntd.io.tables.kinds import CODE, COUNTER, COUNTER_NAME, SECOND_CLOCK, TEXT, Kinds

Mode = tuple[int, str]  # a column, and the part of its timestamp or ""


class Undecided(ValueError):
    """The roles need an option, unless the `kinds` show a table of series in time."""

    def __init__(self, message: str, kinds: Kinds | None = None) -> None:
        super().__init__(message)
        self.kinds = kinds


@dataclass(frozen=True)
class Roles:
    """The columns by their position.

    Attributes:
        values: none if each row counts as 1, and several if a mode runs across them.
        across: the name of that mode.
        matrix: whether `modes` together label the rows of a matrix, which keep their order.
        left_out: the columns that are neither, each with the reason.
    """

    modes: list[Mode]
    values: list[int]
    across: str | None = None
    matrix: bool = False
    left_out: dict[int, str] = field(default_factory=dict)

    def divides_day(self, at: int) -> bool:
        """Whether a column's stamps give both a mode of dates and one within the day."""
        parts = [part for own, part in self.modes if own == at]
        return "date" in parts and any(map(dates.is_of_day, parts))


def _find(name: str, header: list[str]) -> int | None:
    found = [at for at, title in enumerate(header) if title == name]
    found = found or [at for at, title in enumerate(header) if title and key(title) == key(name)]
    if not found and not header[0] and key(name) in ("row", "time", "index"):
        return 0  # a data frame's index is written with no title
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}; rename all but one")
    return found[0] if found else None


def find_column(name: str, option: str, header: list[str]) -> int:
    if (at := _find(name, header)) is None:
        numbered = f", or for numbers give {flag('header', False)}" if name.isdecimal() else ""
        raise ValueError(
            f"it has no column {name!r}; choose {flag(option)} among {some(filter(None, header))}"
            + numbered
        )
    return at


def _mode(name: str, header: list[str]) -> Mode:
    stem, _, part = name.rpartition(":")
    if not stem or _find(name, header) is not None:
        return find_column(name, "modes", header), ""
    at, part = find_column(stem, "modes", header), part.strip().lower()
    if part not in dates.PARTS and not dates.SLOT.fullmatch(part):
        raise ValueError(
            f"{part!r} in {flag('modes')} is not a part of a timestamp; "
            f"use {some(dates.PARTS)}, or a slot of the day such as 30min"
        )
    return at, part


def named_values(header: list[str], options: Options) -> list[int]:
    name = options.value or ""
    if _find(name, header) is not None:
        return [find_column(name, "value", header)]
    if name.lower() == "none" and not options.across:
        return []
    names = name.split(",") if options.across else [name]
    return [find_column(name.strip(), "value", header) for name in names]


def _only_value(
    header: list[str], rest: list[int], numeric: list[bool | None], options: Options
) -> list[int]:
    found = [at for at in rest if numeric[at]]
    if not options.modes and rest and (options.header is False or key(header[rest[-1]]) == "value"):
        return rest[-1:] if numeric[rest[-1]] or options.header is None else _ask(header, options)
    if len(found) != 1:
        return _ask(header, options)
    if not options.modes and found != rest[-1:] and key(header[found[0]]) != "value":
        # Among labels alone, a column of years would be the only numbers too.
        return _ask(header, options)
    if options.header is None and (is_number(header[found[0]]) or is_gap(header[found[0]])):
        raise ValueError(
            "its first row holds data; add a header row that names the columns, "
            f"or give {flag('header', False)}"
        )
    return found


def _ask(header: list[str], options: Options) -> list[int]:
    wanted = flag("value") if options.modes else f"{flag('modes')} and {flag('value')}"
    headless = options.header is None and is_number(header[-1])
    raise Undecided(
        f"choose {wanted} among the columns {some(filter(None, header))}; with "
        f"{flag('value', 'none')} each row counts as 1, and {flag('across')} names a mode that "
        "runs across the columns of values"
        + (f"; if that row holds data give {flag('header', False)}" if headless else "")
    )


def _no_values(header: list[str]) -> str:
    return (
        f"no columns of values are found; with {flag('across')}, name the columns of labels in "
        f"{flag('modes')} and leave the rest, among {some(filter(None, header))}"
    )


def find_roles(header: list[str], numeric: list[bool | None], options: Options) -> Roles:
    """The roles that the options give, or that are beyond doubt.

    `numeric` says of each column whether it holds a number, or is None if it holds only gaps.
    """
    modes = [_mode(name, header) for name in options.modes or ()]
    rest = [at for at, title in enumerate(header) if title and at not in dict(modes)]
    if options.value is not None:
        values = named_values(header, options)
    elif options.across is None:
        values = _only_value(header, rest, numeric, options)
    else:
        # A column of years looks like one of values, so only numbered titles settle it alone.
        values = [at for at in rest if modes or (options.header is None and is_number(header[at]))]
        if not values:
            raise Undecided(_no_values(header))
        if words := [header[at] for at in values if numeric[at] is False]:
            raise ValueError(
                f"column {words[0]!r} holds no numbers; add it to {flag('modes')}, "
                f"or list the columns of values in {flag('value')}"
            )
    modes = modes or [(at, "") for at in rest if at not in values]
    count = len(modes) + (options.across is not None)
    if count < 2 or len(set(modes)) < len(modes) or set(values) & set(dict(modes)):
        raise Undecided(
            f"a tensor needs two or more modes, each used once and not as the value; choose "
            f"{flag('modes')} among {some(filter(None, header))}"
        )
    return Roles(modes, values, options.across)


def _is_scale(texts: list[str]) -> bool:
    return all(map(is_number, texts)) or dates.are_dates(texts)


def is_matrix(header: list[str], stubs: list[str], options: Options) -> bool:
    """Whether a first row and column beside a block of numbers can only be labels."""
    corner, *titles = header
    if options.modes or options.value or options.header is False or not titles or not all(titles):
        return False
    if corner:  # otherwise the first row may be data, as in alice,3,5
        return _is_scale(titles) and bool(
            options.header or (_is_scale(stubs) and not _is_scale([corner]))
        )
    # Whole numbers beside named columns may be the index of a data frame.
    named = titles[-1].casefold() != "value" and not all(map(str.isdecimal, stubs))
    return named or _is_scale(titles) or options.across is not None


def _wide_roles(header: list[str], kinds: Kinds, options: Options) -> Roles:
    """For `across` beside `modes`: the readings run across, and the other columns are left out."""
    modes = [_mode(name, header) for name in options.modes or ()]
    others = kinds.others | {
        at: SECOND_CLOCK for kind, at in kinds.clock.items() if kind != "number"
    }
    others = {at: kind for at, kind in others.items() if at not in dict(modes) and header[at]}
    # Numbers that are not named as a count of rows, and codes, may be readings after all.
    unnamed = [at for at in others if not COUNTER_NAME.fullmatch(key(header[at]))]
    left_out = {
        at: own
        for at, own in others.items()
        if own != CODE and (own != COUNTER or at not in unnamed)
    }
    titles = ["" if at in left_out else title for at, title in enumerate(header)]
    return replace(find_roles(titles, [None] * len(header), options), left_out=left_out)


def _labelled_rows(header: list[str], columns: list[Column], kinds: Kinds) -> Roles | None:
    """A matrix, if columns of text tell its rows apart: the leading ones, or else all of them."""
    texts = [at for at, kind in kinds.others.items() if kind == TEXT]
    values = [at for at in range(len(header)) if kinds.others.get(at) not in (TEXT, "empty")]
    titles = [header[at] for at in values]
    # With fewer, the numbers are as likely a long table's: a mode and a value, or a mean and a sd.
    if not 0 < len(texts) < len(values) or kinds.clock:
        return None
    if not all(titles) or "value" in map(key, titles) or any(map(is_number, titles)):
        return None
    if any(dates.looks_dated(text) for at in texts for text in columns[at].texts):
        return None  # a clock with a stray word, such as Total
    for labels in filter(None, ([at for at in texts if at < values[0]], texts)):
        rows = combined([columns[at].codes for at in labels])
        if len(set(rows.tolist())) == len(rows) > 1:
            left_out = {at: TEXT for at in texts if at not in labels}
            return Roles([(at, "") for at in labels], values, "column", True, left_out)
    return None


def table_roles(grid: Grid, options: Options, matrix: bool) -> Roles:
    """The roles in a table, which may be known to be a `matrix`."""
    header, columns, words = grid.header, grid.first_columns(), gap_words(options)
    numeric: list[bool | None] = []
    for column in columns:
        texts = [*map(unflagged, column.texts)]
        known = [text for text in texts if is_number(text) or text.casefold() not in words]
        numeric.append(any(map(is_number, known)) if known else None)
    if matrix or (False not in numeric[1:] and is_matrix(header, columns[0].texts, options)):
        return Roles([(0, "")], list(range(1, len(header))), options.across or "column", True)
    if options.value or options.header is False or (options.modes and not options.across):
        return find_roles(header, numeric, options)
    if not options.across:
        with suppress(Undecided):
            return find_roles(header, numeric, options)
    kinds = Kinds.of(header, columns, options)
    if options.modes:
        return _wide_roles(header, kinds, options)
    if kinds.timed and not options.across:
        labels = [(at, "") for at in sorted(kinds.others) if header[at]]
        if labels:
            return Roles(labels, kinds.readings, "column")
    series = kinds if kinds.clock and kinds.readings else None
    if series and options.across and not all(is_number(header[at]) for at in kinds.readings):
        raise Undecided(_no_values(header), series)
    try:
        return find_roles(header, numeric, options)
    except Undecided as doubt:
        if rows := _labelled_rows(header, columns, kinds):
            return replace(rows, across=options.across or rows.across)
        raise Undecided(str(doubt), series) from None
