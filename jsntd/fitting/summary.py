"""What a model explains of its data, and where it does not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jsntd.data.labelled import own_labels
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.residuals import Residuals, chunks, slopes
from jsntd.noise.saved import short_noise

_BAD = 1.5  # times the median slice's error
_CHANCE = 4.0  # standard errors of a slice's error; there are many slices to be unlucky
_SHOWN = 8  # components or slices of a mode, in the text


class BadSlice(NamedTuple):
    """A slice whose error, in units of the noise, is `ratio` times that of its mode's median."""

    mode: str
    position: int
    label: str
    ratio: float


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A model against its data. It prints as a table.

    Attributes:
        explained: the share of the observed entries' sum of squares that the model explains.
        explained_variance: the same about their mean.
        components: for each mode's name, each component's part of `explained`; they add up to it.
        bad_slices: the slices that fit badly, worst first.
        heading: the model and the number of entries, in words.
    """

    explained: float
    explained_variance: float
    components: dict[str, np.ndarray]
    bad_slices: tuple[BadSlice, ...]
    heading: str

    def __repr__(self) -> str:
        width = max(map(len, self.components))
        lines = [
            self.heading,
            f"Explained: {self.explained:.1%} of the sum of squares, "
            f"{self.explained_variance:.1%} of the variance",
            "By component:",
        ]
        for name, shares in self.components.items():
            text = " ".join(f"{share:6.1%}" for share in shares[:_SHOWN])
            rest = shares[_SHOWN:]
            more = f" and {rest.sum():.1%} in {len(rest)} more" if len(rest) else ""
            lines.append(f"  {name:{width}} {text}{more}")
        if not self.bad_slices:
            return "\n".join([*lines, "No slice fits badly."])
        lines.append("Slices that fit badly, with their error over the median slice's:")
        for name in self.components:
            if bad := [f"{s.label} ({s.ratio:.1f})" for s in self.bad_slices if s.mode == name]:
                more = f" and {len(bad) - _SHOWN} more" if len(bad) > _SHOWN else ""
                lines.append(f"  {name:{width}}  {', '.join(bad[:_SHOWN])}{more}")
        return "\n".join(lines)


def _name(model: Decomposition, mode: int) -> str:
    return model.dims[mode] if model.dims else f"mode_{mode}"


def _text(label: np.generic) -> str:
    is_time = isinstance(label, np.datetime64)
    return str(np.datetime_as_string(label, "auto") if is_time else label)  # type: ignore[call-overload]


def _component_gains(model: Decomposition, seen: Residuals, mode: int) -> np.ndarray:
    """y^2 - (y - x)^2 is x (2 y - x), which splits as x does over one mode's components."""
    gains, worth = np.zeros(model.rank[mode]), seen.copies * (2 * seen.values - seen.means)
    for part in chunks(model, len(worth)):
        at = seen.indices[:, part]
        parts = model.matrices[mode][at[mode]] * slopes(model, at, mode)
        gains += worth[part] @ parts
    return gains


def _bad_slices(model: Decomposition, seen: Residuals, mode: int) -> list[BadSlice]:
    """Slices whose error is large for the noise, and for their own size too.

    The second test spares a variable that is merely in larger units.
    """

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(seen.indices[mode], seen.copies * values, model.shape[mode])

    squares, tiny = (seen.values - seen.means) ** 2, np.finfo(np.float32).tiny
    count, size = totals(seen.expected), totals(seen.values**2)
    error = totals(squares / seen.variances) / count.clip(1)
    share = totals(squares) / size.clip(tiny)
    live = size > 0
    if not live.any():
        return []
    ratio, relative = (np.sqrt(a / max(np.median(a[live]), tiny)) for a in (error, share))
    clear = ratio > 1 + _CHANCE / np.sqrt(2 * count.clip(1))
    rounding = share < np.finfo(np.float32).eps
    found = np.flatnonzero(clear & ~rounding & (np.minimum(ratio, relative) > _BAD))
    labels, name = own_labels(model, mode), _name(model, mode)
    texts = map(_text, found if labels is None else labels[found])
    return [BadSlice(name, int(at), text, float(ratio[at])) for at, text in zip(found, texts)]


def summarise(model: Decomposition, seen: Residuals) -> Summary:
    """The summary of `model` on the entries in `seen`."""
    modes, mean = range(len(model.shape)), np.average(seen.values, weights=seen.copies)
    left, whole, varying = (
        float(seen.copies @ (seen.values - guess) ** 2) for guess in (seen.means, 0, mean)
    )
    gains = (_component_gains(model, seen, mode) / (whole or 1) for mode in modes)
    bad = (found for mode in modes for found in _bad_slices(model, seen, mode))
    return Summary(
        1 - left / whole if whole else 0.0,
        1 - left / varying if varying else 0.0,
        {_name(model, mode): shares for mode, shares in enumerate(gains)},
        tuple(sorted(bad, key=lambda found: -found.ratio)),
        f"Rank {model.rank}, {short_noise(model.noise)}, "
        f"on {seen.copies.sum():,.0f} observed entries of shape {model.shape}",
    )
