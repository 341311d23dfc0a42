"""Which columns of a table give the modes, and which the values."""

from dataclasses import dataclass

from jsntd.io import dates
from jsntd.io.cells import is_gap, is_number
from jsntd.io.grids import key
from jsntd.io.options import Options, flag, some

Mode = tuple[int, str]  # a column, and the part of its timestamp or ""


@dataclass(frozen=True)
class Roles:
    """The columns by their position.

    Attributes:
        values: none if each row counts as 1, and several if a mode runs across them.
        across: the name of that mode.
        matrix: whether the first column labels the rows of a matrix, which keep their order.
    """

    modes: list[Mode]
    values: list[int]
    across: str | None = None
    matrix: bool = False


def _find(name: str, header: list[str]) -> int | None:
    found = [at for at, title in enumerate(header) if title == name]
    found = found or [at for at, title in enumerate(header) if title and key(title) == key(name)]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}; rename all but one")
    return found[0] if found else None


def _column(name: str, option: str, header: list[str]) -> int:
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
        return _column(name, "modes", header), ""
    at, part = _column(stem, "modes", header), part.strip().lower()
    if part not in dates.PARTS and not dates.SLOT.fullmatch(part):
        raise ValueError(
            f"{part!r} in {flag('modes')} is not a part of a timestamp; "
            f"use {some(dates.PARTS)}, or a slot of the day such as 30min"
        )
    return at, part


def _named_values(header: list[str], options: Options) -> list[int]:
    name = options.value or ""
    if _find(name, header) is not None:
        return [_column(name, "value", header)]
    if name.lower() == "none" and not options.across:
        return []
    names = name.split(",") if options.across else [name]
    return [_column(name.strip(), "value", header) for name in names]


def _only_value(
    header: list[str], rest: list[int], numeric: list[bool | None], options: Options
) -> list[int]:
    found = [at for at in rest if numeric[at]]
    if not options.modes and rest and (options.header is False or key(header[rest[-1]]) == "value"):
        return rest[-1:] if numeric[rest[-1]] or options.header is None else _ask(header, options)
    if len(found) != 1 or (not options.modes and found != rest[-1:]):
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
    raise ValueError(
        f"choose {wanted} among the columns {some(filter(None, header))}; with "
        f"{flag('value', 'none')} each row counts as 1, and {flag('across')} names a mode that "
        "runs across the columns of values"
        + (f"; if that row holds data give {flag('header', False)}" if headless else "")
    )


def find_roles(header: list[str], numeric: list[bool | None], options: Options) -> Roles:
    """The roles that the options give, or that are beyond doubt.

    `numeric` says of each column whether it holds a number, or is None if it holds only gaps.
    """
    modes = [_mode(name, header) for name in options.modes or ()]
    rest = [at for at, title in enumerate(header) if title and at not in dict(modes)]
    if options.value is not None:
        values = _named_values(header, options)
    elif options.across is None:
        values = _only_value(header, rest, numeric, options)
    else:
        # A column of years looks like one of values, so only numbered titles settle it alone.
        values = [at for at in rest if modes or (options.header is None and is_number(header[at]))]
        if not values:
            raise ValueError(
                f"no columns of values are found; with {flag('across')}, name the columns of "
                f"labels in {flag('modes')} and leave the rest, among {some(filter(None, header))}"
            )
        if words := [header[at] for at in values if numeric[at] is False]:
            raise ValueError(
                f"column {words[0]!r} holds no numbers; add it to {flag('modes')}, "
                f"or list the columns of values in {flag('value')}"
            )
    modes = modes or [(at, "") for at in rest if at not in values]
    count = len(modes) + (options.across is not None)
    if count < 2 or len(set(modes)) < len(modes) or set(values) & set(dict(modes)):
        raise ValueError(
            f"a tensor needs two or more modes, each used once and not as the value; choose "
            f"{flag('modes')} among {some(filter(None, header))}"
        )
    return Roles(modes, values, options.across)
