"""Long tables: one row per entry, one column per mode, and one for the value."""

import re

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.io import dates
from jsntd.io.assembly import assemble
from jsntd.io.cells import GAP_WORDS, Column, is_number, natural, parse_numbers, parse_values, tidy
from jsntd.io.grids import UNCOMPUTED, Grid, Row, key
from jsntd.io.options import Options, flag, some
from jsntd.io.text import is_comment

Mode = tuple[int, str]  # a column, and the part of its timestamp or ""


def _find(name: str, header: list[str]) -> int | None:
    found = [at for at, title in enumerate(header) if title == name]
    found = found or [at for at, title in enumerate(header) if title and key(title) == key(name)]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}; rename all but one")
    return found[0] if found else None


def _absent(name: str, option: str, header: list[str]) -> ValueError:
    return ValueError(
        f"it has no column {name!r}; choose {flag(option)} among {some(filter(None, header))}"
    )


def _mode(name: str, header: list[str]) -> Mode:
    if (at := _find(name, header)) is not None:
        return at, ""
    stem, _, part = name.rpartition(":")
    if not stem or (at := _find(stem, header)) is None:
        raise _absent(stem or name, "modes", header)
    part = part.strip().lower()
    if part not in dates.PARTS and not dates.SLOT.fullmatch(part):
        raise ValueError(
            f"{part!r} in {flag('modes')} is not a part of a timestamp; "
            f"use {some(dates.PARTS)}, or a slot of the day such as 30min"
        )
    return at, part


def _roles(header: list[str], rows: list[Row], options: Options) -> tuple[list[Mode], int | None]:
    """The columns of the modes, and that of the value or None if each row counts as 1."""
    modes = [_mode(name, header) for name in options.modes or ()]
    rest = [at for at, title in enumerate(header) if title and at not in dict(modes)]
    if options.value is not None:
        value = _find(options.value, header)
        if value is None and options.value.lower() != "none":
            raise _absent(options.value, "value", header)
    else:
        numeric = [at for at in rest if any(is_number(tidy(row[at])) for _, row in rows[:1000])]
        if not modes and rest and key(header[rest[-1]]) == "value":
            numeric = rest[-1:]
        if len(numeric) != 1 or (not modes and numeric != rest[-1:]):
            wanted = flag("value") if modes else f"{flag('modes')} and {flag('value')}"
            raise ValueError(
                f"choose {wanted} among the columns {some(filter(None, header))}; "
                f"with {flag('value', 'none')} each row counts as 1"
            )
        value = numeric[0]
        if is_number(header[value]) or header[value].casefold() in GAP_WORDS:
            raise ValueError("its first row holds data; add a header row that names the columns")
    modes = modes or [(at, "") for at in rest if at != value]
    if len(modes) < 2 or len(set(modes)) < len(modes) or value in dict(modes):
        raise ValueError(
            f"{flag('modes')} needs two or more columns, each used once and not as the value, "
            f"among {some(filter(None, header))}"
        )
    return modes, value


def _body(grid: Grid, header: list[str]) -> list[Row]:
    """The rows of data, each as wide as the header."""
    width = len(header)
    rows = []
    for line, cells in grid.rows[1:]:
        is_note = is_comment(cells[0]) and not any(cells[1:])
        if is_note or cells == grid.rows[0][1]:  # joined files repeat their header
            continue
        # A sheet may have notes beside the table; in text, further cells mean a stray separator.
        if len(cells) < width or (grid.separator and any(map(str.strip, cells[width:]))):
            raise ValueError(
                f"line {line} has {len(cells)} fields but the header has {width}; correct or "
                "remove it, quote cells that hold the separator, or copy a cut file again"
            )
        rows.append((line, cells))
    if not rows:
        raise ValueError("it has a header but no rows of data; copy or save it again")
    return rows


def _labels(column: Column, part: str, options: Options, separator: str) -> np.ndarray:
    """One label per distinct text: numbers if all are numbers, dates if all are dates."""
    texts = column.texts
    known = [text for text in texts if text.casefold() not in GAP_WORDS]
    numeric = bool(known) and all(map(is_number, known))
    dated = bool(part) or (bool(known) and not numeric and all(map(dates.is_date, known)))
    for code, text in enumerate(texts):
        # Among names, NA may be Namibia or North America.
        if not text or ((numeric or dated) and text.casefold() in GAP_WORDS):
            raise ValueError(
                f"{column.place(code)}, where a label is needed; fill it in, or remove the row "
                "if it is a total or a note"
            )
    if part:
        return dates.part_of(column, part, options.date_order)
    if dated:
        return dates.whole(dates.parse_dates(column, options.date_order))
    # Codes with leading zeros or more digits than a float holds are names.
    if numeric and not any(re.fullmatch(r"0\d+|[+-]?\d{16,}|\d+[de]\d+", t, re.I) for t in texts):
        numbers = parse_numbers(column, options, separator)
        integral = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
        return numbers.astype(np.int64) if integral else numbers
    return np.array(texts)


def _sorted(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in natural order, and where each of `labels` is among them."""
    distinct, positions = np.unique(labels, return_inverse=True)
    if labels.dtype.kind != "U":
        return distinct, positions
    order = np.array(sorted(range(len(distinct)), key=lambda at: natural(str(distinct[at]))))
    return distinct[order], np.argsort(order)[positions]


def read_table(grid: Grid, options: Options) -> Labelled:
    header = [tidy(cell).removeprefix("# ") for cell in grid.rows[0][1]]
    while not header[-1] and len(header) > 1:
        header.pop()
    rows = _body(grid, header)
    modes, value = _roles(header, rows, options)
    lines = np.array([line for line, _ in rows])

    def column(at: int) -> Column:
        found = Column.of(repr(header[at]), [cells[at] for _, cells in rows], lines)
        if UNCOMPUTED in found.texts:
            place = found.place(found.texts.index(UNCOMPUTED))
            raise ValueError(f"{place}; open the workbook in a spreadsheet program and save it")
        return found

    coords, indices = {}, []
    for at, part in modes:
        source = column(at)
        labels, positions = _sorted(_labels(source, part, options, grid.separator))
        coords[f"{header[at]}:{part}" if part else header[at]] = labels
        indices.append(positions[source.codes])
    if len(coords) < len(modes):
        raise ValueError(f"two columns share a name among {some(header)}; rename one")
    if value is None:
        values, unlisted = np.ones(len(rows)), "zero"
    else:
        values, unlisted = parse_values(column(value), options, grid.separator), "missing"
    shape = tuple(len(labels) for labels in coords.values())
    data = assemble(np.stack(indices, axis=1), values, shape, lines, options, unlisted=unlisted)
    return Labelled(data, tuple(coords), coords)
