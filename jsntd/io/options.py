"""The options of `read`, checked once and spelled for both Python and the command."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jsntd.data.codes import far_marks
from jsntd.io.guards import warn


def flag(name: str, value: object = None) -> str:
    """An option as a message names it: `duplicates='mean' (--duplicates mean)`."""
    switch = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} ({switch if value else '--no-' + name})"
    return f"{name}= ({switch})" if value is None else f"{name}={value!r} ({switch} {value})"


def some(names: Iterable[str], limit: int = 12) -> str:
    """A list short enough for a one-line message."""
    found = [name[:60] for name in names]
    more = f" and {len(found) - limit} more" if len(found) > limit else ""
    return ", ".join(found[:limit]) + more


def _items(given: object) -> tuple[str, ...]:
    if isinstance(given, str):
        given = given.split(",")
    items = given if isinstance(given, Iterable) and np.iterable(given) else [given]
    return tuple(str(item).strip() for item in items)


_CHOICES = {
    "unlisted": ("missing", "zero"),
    "duplicates": ("mean", "sum"),
    "index_base": ("0", "1"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "order": ("C", "F"),
}
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}


@dataclass(frozen=True)
class Options:
    """Every option as text, or None where it is not given.

    Attributes:
        split_marker: a part of `missing`, such as -999,9, that was split but may be one number.
    """

    variable: str | None
    modes: tuple[str, ...] | None
    value: str | None
    unlisted: str | None
    missing: tuple[str, ...] | None
    duplicates: str | None
    index_base: str | None
    encoding: str | None
    decimal: str | None
    date_order: str | None
    across: str | None
    header: bool | None
    order: str | None
    split_marker: str | None

    @classmethod
    def parse(cls, **given: Any) -> "Options":
        given = {own.name: None for own in fields(cls) if own.name != "split_marker"} | given
        markers = given["missing"] if isinstance(given["missing"], str) else ""
        split = re.search(r"(?<![^,\s])[+-]?\d+,\d+(?![^,\s])", markers)
        for name, raw in given.items():
            if raw is None:
                continue
            if name in ("modes", "missing"):
                given[name] = _items(raw)
            elif name == "header":
                if (truth := _TRUTH.get(str(raw).strip().lower())) is None:
                    raise ValueError(
                        f"header is {raw!r}; use {flag(name, True)} or {flag(name, False)}"
                    )
                given[name] = truth
            elif name in _CHOICES:
                text = str(raw).strip()
                given[name] = text.upper() if name == "order" else text.lower()
                if given[name] not in _CHOICES[name]:
                    allowed = " or ".join(flag(name, choice) for choice in _CHOICES[name])
                    raise ValueError(f"{name} is {raw!r}; use {allowed}")
            else:
                given[name] = str(raw).strip()
        if given["modes"] is not None and not (given["modes"] and all(given["modes"])):
            raise ValueError(f"{flag('modes')} holds an empty name; give one column per mode")
        if given["across"] == "":
            raise ValueError(f"{flag('across')} is empty; give the mode a name")
        if given["encoding"] is not None:
            try:
                "".encode(codecs.lookup(given["encoding"]).name)
            except LookupError:
                raise ValueError(
                    f"encoding {given['encoding']!r} is unknown; "
                    f"use a name such as {flag('encoding', 'cp1252')}"
                ) from None
        return cls(**given, split_marker=split[0] if split else None)

    def allow(self, kind: str, names: str = "") -> None:
        """Refuse every given option but `missing` and the space-separated `names`."""
        allowed = ("missing", "split_marker", *names.split())
        for name in (field.name for field in fields(self)):
            if getattr(self, name) is not None and name not in allowed:
                raise ValueError(f"{flag(name)} does not apply to {kind}; leave it out")

    def mark_codes(self, values: np.ndarray, *, by_column: bool) -> None:
        """Put NaN in the place of usual codes far outside the rest, unless `missing` is given."""
        if self.missing is None and (marks := far_marks(values, by_column)).any():
            codes = ", ".join(f"{code:g}" for code in np.unique(values[marks]))
            warn(
                f"{np.count_nonzero(marks):,} of the values are {codes}, far outside the rest, and "
                f"are taken for gaps; to keep them as readings give {flag('missing', 'nan')}"
            )
            values[marks] = np.nan

    def mark_gaps(self, values: np.ndarray, *, words: bool = False) -> np.ndarray:
        """Put NaN, in place, where float `values` equal a number in `missing`.

        `words` says that the source is text, where a marker need not be a number.
        """
        for marker in self.missing or ():
            try:
                number = float(marker)
            except ValueError:
                if words:
                    continue
                raise ValueError(
                    f"missing is {marker!r}, but the data are numbers; "
                    f"give a number, such as {flag('missing', -999)}"
                ) from None
            # A Python float is compared in the array's precision, so -999.9 matches in float32.
            if not np.isfinite(number) or abs(number) <= float(np.finfo(values.dtype).max):
                values[values == number] = np.nan
        return values
