"""Which columns of labels tell the rows of a table apart, and so are the modes of its tensor."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

Name = TypeVar("Name", bound=Hashable)
_ROWS_PER_LABEL = 4
_LEAST_GAIN = 1.1  # in distinct rows; any remark would tell a few repeats apart


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """The codes in the same order, with none unused. A table of them is faster than a sort."""
    if (size := int(codes.max()) + 1) > 2 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    used = np.zeros(size, bool)
    used[codes] = True
    return (np.cumsum(used) - 1)[codes]


def combined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Codes from 0 for the rows, which are equal where all of the columns' codes are."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = _renumbered(codes * (int(column.max()) + 1) + column)
    return codes


def _count(*columns: np.ndarray) -> int:
    return int(combined(columns).max()) + 1


def determine_each_other(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns of codes are the same but for their spelling, as a name and its code."""
    return _count(first) == _count(second) == _count(first, second)


def find_keys(given: np.ndarray, labels: Mapping[Name, np.ndarray]) -> list[Name]:
    """The columns of codes that, beside the `given` one, leave the fewest rows alike.

    One that tells more rows apart for each of its labels goes first, so that a site wins over a
    free remark. Of equals, the first does.
    """
    keys: list[Name] = []
    while (now := _count(given)) < len(given):
        gains = {name: _count(given, codes) / now for name, codes in labels.items()}
        useful = [name for name, gain in gains.items() if gain > _LEAST_GAIN]
        if not useful:
            break
        keys.append(max(useful, key=lambda name: (gains[name] - 1) / _count(labels[name])))
        given = combined([given, labels[keys[-1]]])
    return [name for name in labels if name in keys]


def may_label(codes: np.ndarray) -> bool:
    """Whether numbers with no gap repeat as labels do, such as the latitudes of stations."""
    return _ROWS_PER_LABEL * _count(codes) <= len(codes)


def follow(keys: Sequence[np.ndarray], labels: Mapping[Name, np.ndarray]) -> list[Name]:
    """Those `labels` that the keys settle, as a latitude does its station's longitude."""
    return [
        name for name, codes in labels.items() if keys and _count(*keys, codes) == _count(*keys)
    ]
