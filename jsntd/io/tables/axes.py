"""From a column of labels to a mode: what the labels are, and their order."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from jsntd.io.listing import natural
from jsntd.io.options import Options
from jsntd.io.tables import dates, periods
from jsntd.io.tables.cells import Column, is_gap, is_number, parse_numbers

# Leading zeros, more digits than a float holds, and well names such as 1E5.
_CODE = re.compile(r"0\d+(\.\d{4})?|[+-]?\d{16,}|\d+[de]\d+", re.I)
_FRACTION = re.compile(r"[+-]?\d+[.,](\d+)")


@dataclass(frozen=True)
class Axis:
    """A mode's name and labels, and the index along it of each row or column of a table."""

    name: str
    labels: np.ndarray
    index: np.ndarray


def _is_version(texts: list[str]) -> bool:
    """Whether a last zero means something, as in 1.9 and 1.10, and is not padding, as in 1.90."""
    fractions = [match[1] for match in map(_FRACTION.fullmatch, texts) if match]
    ragged = len(set(map(len, fractions))) > 1
    return ragged and any(digits.endswith("0") and digits.strip("0") for digits in fractions)


def labels_of(
    column: Column, part: str, options: Options, separator: str, divides_day: bool = False
) -> np.ndarray:
    """One label per distinct text: numbers if all are numbers, dates if all are dates."""
    texts = column.texts
    known = [text for text in texts if not is_gap(text)]
    numeric = bool(known) and all(map(is_number, known))
    dated = bool(part) or (
        bool(known) and dates.are_stamps(known) and not (numeric and "." in known[0])
    )
    for code, text in enumerate(texts if len(known) < len(texts) else ()):
        # Among names, NA may be Namibia or North America.
        if not text or ((numeric or dated) and is_gap(text)):
            raise ValueError(
                f"{column.place(code)}, where a label is needed; fill it in, or remove the row "
                "if it is a total or a note"
            )
    if part:
        return dates.parts_of(column, part, options.date_order, divides_day)
    if dated:
        return dates.whole(column, options.date_order)
    if numeric and not any(map(_CODE.fullmatch, texts)) and not _is_version(texts):
        numbers, _ = parse_numbers(column, options, separator)
        integral = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
        return numbers.astype(np.int64) if integral else numbers
    return np.array(texts)


def _order(texts: list[str]) -> np.ndarray:
    """Months, weekdays and hours in time, distinct decimals by size, and all else naturally."""
    if (times := periods.in_time(texts)) is not None:
        return np.argsort(times, kind="stable")
    if _is_version(texts):
        with suppress(ValueError):
            numbers = [float(text.replace(",", ".")) for text in texts]
            if len(set(numbers)) == len(numbers):
                return np.argsort(numbers)
    return np.array(sorted(range(len(texts)), key=lambda at: natural(texts[at])))


def make_axis(name: str, labels: np.ndarray, codes: np.ndarray, *, sort: bool = True) -> Axis:
    """The mode whose rows have `labels[codes]`; unsorted, it is in the order of appearance."""
    distinct, positions = np.unique(labels, return_inverse=True)
    if not sort:
        first = np.full(len(distinct), len(codes))
        np.minimum.at(first, positions[codes], np.arange(len(codes)))
        order = np.argsort(first)
    else:
        order = _order(distinct.tolist()) if labels.dtype.kind == "U" else np.arange(len(distinct))
    # Narrow indices, since a long table holds one per row and mode.
    ranks = np.argsort(order).astype(np.min_scalar_type(-len(order)))
    return Axis(name, distinct[order], ranks[positions].take(codes))
