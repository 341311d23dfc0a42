"""Mode names and labels, in the forms that files, pictures and the command show."""

from typing import Any

import numpy as np


def plain(labels: Any) -> np.ndarray:
    """Labels as numbers, times or text, which NumPy stores without pickling."""
    found = np.asarray(labels)
    if found.ndim == 1 and found.dtype.kind in "biufUSMm":
        return found
    if all(isinstance(label, (int, float, np.number)) for label in labels):
        numbers = np.array(list(labels))
        if numbers.dtype != object:
            return numbers
    return np.array([str(label) for label in labels], str)


def mode_names(source: Any) -> tuple[str, ...]:
    """The `dims` of a result or of labelled data, or else mode_0, mode_1 and so on."""
    return tuple(source.dims or (f"mode_{mode}" for mode in range(len(source.shape))))


def own_labels(source: Any, mode: int) -> np.ndarray | None:
    """The labels along a mode, if it has any."""
    labels = source.coords.get(source.dims[mode]) if source.dims else None
    return None if labels is None else plain(labels)


def as_text(labels: np.ndarray) -> list[str]:
    """Each label in full. Times share the coarsest unit that loses nothing."""
    if labels.dtype.kind == "M":
        for unit in ("D", "m", "s", "ms", "us"):
            coarse = labels.astype(f"datetime64[{unit}]")
            if ((coarse == labels) | np.isnat(labels)).all():
                return [str(time).replace("T", " ") if time == time else "NaT" for time in coarse]
    if labels.dtype.kind == "S":
        return [label.decode(errors="replace") for label in labels.tolist()]
    return [str(label) for label in labels]


def brief(labels: np.ndarray, width: int = 24) -> list[str]:
    """Each label on one line of at most `width` printable characters."""
    texts = [f"{x:.7g}" for x in labels] if labels.dtype.kind == "f" else as_text(labels)
    lines = ["".join(c if c.isprintable() else " " for c in text) for text in texts]
    # Long names tend to differ at one end or the other, so the middle goes.
    half = (width - 3) // 2
    return [line if len(line) <= width else f"{line[:half]}...{line[-half:]}" for line in lines]
