"""Text files of bare numbers: FROSTT coordinate lists and Tensor Toolbox text."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.io.assembly import assemble
from jsntd.io.guards import MOST_MODES, check_size, damaged, memory, spell, warn
from jsntd.io.options import Options, flag
from jsntd.io.tables.cells import Column, is_gap, is_number, parse_values
from jsntd.io.tables.text import is_comment, lines_of

_DIGITS = 30  # more than any size has, and far fewer than `int` refuses
_KEYWORD = re.compile(r"(sptensor|[kt]?tensor|matrix)(?:\s+indices-start-at-(zero|one))?", re.I)


def content(data: bytes, first: int = 1) -> Iterator[tuple[int, str]]:
    """The lines from number `first` on that are neither blank nor comments, with their numbers."""
    for number, line in islice(enumerate(lines_of(data), 1), first - 1, None):
        if line.strip(" \t,;\xa0\r\n") and not is_comment(line):
            yield number, line.rstrip("\r\n")


def _separator(row: str) -> str | None:
    if ";" in row:
        return ";"
    return "," if row.count(",") >= max(len(row.split()) - 1, 2) else None


def _split(row: str, separator: str | None) -> list[str]:
    return [cell.strip().strip('"') for cell in row.partition("#")[0].split(separator)]


def is_numeric_row(row: str) -> bool:
    cells = _split(row, _separator(row))
    numeric = all(is_number(cell) or is_gap(cell) for cell in cells)
    return numeric and len(cells) >= 2 and is_number(cells[0])


def is_toolbox(rows: list[str]) -> bool:
    return (
        _KEYWORD.fullmatch(rows[0].strip()) is not None and "".join(rows[1:2]).strip().isdecimal()
    )


def _has_sizes(rows: list[str]) -> bool:
    """Whether a list starts with its order and count, and then its shape, as FROSTT's may."""
    head = [row.split() for row in rows[:3]]
    if len(head) < 3 or len(head[0]) != 2 or not all(map(str.isdecimal, head[0] + head[1])):
        return False
    return head[0][0] == str(len(head[1])) and len(head[2]) == len(head[1]) + 1 > 2


def _numbers(rows: list[str], lines: np.ndarray, options: Options, used: list[int]) -> np.ndarray:
    """The columns `used` of `rows`, the last of which may hold gaps."""
    separator = _separator(rows[0])
    if separator != ";" and options.decimal != ",":
        # NumPy's parser is many times faster; the slow way knows spellings and line numbers.
        with suppress(ValueError):
            return np.loadtxt(rows, delimiter=separator, ndmin=2)[:, used]
    table = [_split(row, separator) for row in rows]
    for line, cells in zip(lines, table):
        if len(cells) != len(table[0]):
            raise ValueError(
                f"line {line} has {len(cells)} fields but line {lines[0]} has {len(table[0])}; "
                "correct it, or copy the file again if it is cut short"
            )
    columns = [Column.of(str(at + 1), [cells[at] for cells in table], lines) for at in used]
    # Numeric markers are left to the caller, since an index may equal one.
    markers = tuple(m for m in options.missing or () if "," in m or not is_number(m))
    words = replace(options, missing=markers)
    return np.stack([parse_values(column, words, separator or " ") for column in columns], axis=1)


def to_indices(
    found: np.ndarray, lines: np.ndarray, base: str | None, shape: tuple[int, ...] | None
) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """Each mode's indices from 0, and the shape. With no `base` they start at 1, or at any 0."""
    first = int(base) if base else int(not (found == 0).any())
    for length in shape or ():
        check_size((length,))
    limit = np.array(shape if shape else memory() // 8, float)
    bad = (found != np.floor(found)) | (found < first) | (found >= limit + first)
    if bad.any():
        row, mode = np.argwhere(bad)[0]
        within = f"within {spell(shape)}" if shape else "of a size that fits in memory"
        raise ValueError(
            f"line {lines[row]} has {found[row, mode]:g} as index {mode + 1}, but indices are "
            f"whole numbers from {first} {within}; check {flag('index_base')}, or if the columns "
            "hold labels, add a header row"
        )
    indices = found.astype(np.int64) - first
    return list(indices.T), shape or tuple((indices.max(axis=0) + 1).tolist())


def _position(name: str, option: str, width: int) -> int:
    if not (name.isdecimal() and 1 <= int(name) <= width):
        raise ValueError(
            f"it has no header row, so {flag(option)} takes column numbers from 1 to {width}, "
            f"not {name!r}"
        )
    return int(name) - 1


def read_coordinates(rows: list[str], lines: np.ndarray, options: Options) -> Labelled:
    """Rows of indices followed by a value, with no header."""
    if _has_sizes(rows):
        order, count = rows[0].split()
        found = read_toolbox(
            ["sptensor", order, rows[1], count, *rows[2:]], np.r_[lines[:2], lines], options
        )
        if options.unlisted is None and int(count) < math.prod(found.shape):
            warn(
                f"cells with no row are read as 0; confirm that with {flag('unlisted', 'zero')}, "
                f"or give {flag('unlisted', 'missing')}"
            )
        return found
    options.allow(
        "a coordinate list", "modes value header unlisted duplicates index_base encoding decimal"
    )
    separator = _separator(rows[0])
    first = _split(rows[0], separator)
    width = len(first)
    while (
        separator
        and width > 1
        and not any("".join(_split(r, separator)[width - 1 :]) for r in rows)
    ):
        width -= 1  # every row ends in a separator
    told = options.index_base is not None or options.header is False
    if separator and not told and first == list(map(str, range(width))):
        raise ValueError(
            f"line {lines[0]} may be a data frame's numbered header; give "
            f"{flag('header', True)}, or if it is an entry {flag('index_base', 0)}"
        )
    modes = [_position(name, "modes", width) for name in options.modes or ()]
    rest = [at for at in range(width) if at not in modes]
    if options.value is None:
        if modes and len(rest) > 1:
            raise ValueError(f"several columns could hold the values; give {flag('value')}")
        value = rest[-1:]
    else:
        value = (
            [] if options.value.lower() == "none" else [_position(options.value, "value", width)]
        )
    modes = modes or [at for at in rest if at not in value]
    if len(modes) < 2 or len({*modes, *value}) < len(modes + value):
        raise ValueError(
            "a tensor needs two or more index columns, each used once and not as the value; "
            f"check {flag('modes')}, or if every column is an index give {flag('value', 'none')}"
        )
    table = _numbers(rows, lines, options, modes + value)
    indices, shape = to_indices(table[:, : len(modes)], lines, options.index_base, None)
    values = table[:, -1].copy() if value else np.ones(len(table))
    # Ones alone say where something happened; with gaps around them there is nothing to fit.
    unlisted = "zero" if (values == 1).all() else None
    hint = f", or if the last column is an index too give {flag('value', 'none')}"
    hint = hint if value and options.value is None else ""
    values = options.mark_gaps(values, words=True)
    return Labelled(assemble(indices, values, shape, lines, options, unlisted=unlisted, hint=hint))


def _header(rows: list[str], at: int, count: int, what: str) -> tuple[int, ...]:
    fields = rows[at].split() if at < len(rows) else []
    if len(fields) != count or not all(f.isdecimal() and len(f) < _DIGITS for f in fields):
        raise damaged("Tensor Toolbox header", f"row {at + 1} should give {what}")
    return tuple(map(int, fields))


def read_toolbox(rows: list[str], lines: np.ndarray, options: Options) -> Labelled:
    """A keyword, the number of modes, their lengths, and then values or entries."""
    keyword, *declared = rows[0].lower().split()
    if keyword in ("ktensor", "ttensor"):
        raise ValueError(f"it holds a {keyword}, a model and not data; export full(X) instead")
    (order,) = _header(rows, 1, 1, "the number of modes")
    shape = _header(rows, 2, order, f"{order} lengths")
    if not 2 <= order <= MOST_MODES or 0 in shape:
        raise ValueError(
            f"its shape is {spell(shape)}; a tensor has 2 to {MOST_MODES} modes, none empty"
        )
    if keyword != "sptensor":
        options.allow("a dense Tensor Toolbox file", "order encoding decimal")
        fields = [row.split() for row in rows[3:]]
        cells = [cell for row in fields for cell in row]
        if len(cells) != math.prod(shape):
            raise damaged("file", f"it claims {spell(shape)} values but holds {len(cells):,}")
        places = np.repeat(lines[3:], [len(row) for row in fields])
        values = parse_values(Column.of("1", cells, places), options, " ")
        by_rows = options.order == "C" if options.order else keyword == "matrix"
        if by_rows and not options.order and len(fields[0]) != shape[-1] and min(shape) > 1:
            warn(
                "the matrix is read row by row, as pyttb writes it; confirm that with "
                f"{flag('order', 'C')}, or if MATLAB's Toolbox wrote it give {flag('order', 'F')}"
            )
        array = values.reshape(shape, order="C" if by_rows else "F")
        return Labelled(np.ascontiguousarray(array))
    options.allow("an sptensor file", "unlisted duplicates index_base encoding decimal")
    (count,) = _header(rows, 3, 1, "the number of entries")
    rows, lines = rows[4:], lines[4:]
    if len(rows) != count:
        raise damaged("file", f"it claims {count:,} entries but holds {len(rows):,}")
    found = np.empty((0, order + 1))
    if rows:
        if len(_split(rows[0], _separator(rows[0]))) != order + 1:
            raise damaged("file", f"line {lines[0]} should give {order} indices and a value")
        found = _numbers(rows, lines, options, list(range(order + 1)))
    base = options.index_base or (str(int(declared[0].endswith("one"))) if declared else None)
    indices, shape = to_indices(found[:, :-1], lines, base, shape)
    values = options.mark_gaps(found[:, -1].copy(), words=True)
    return Labelled(assemble(indices, values, shape, lines, options, unlisted="zero"))
