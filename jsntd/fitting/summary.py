"""What a model explains of its data, and where it does not."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jsntd.data.labelled import own_labels
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.errors import StandardErrors, standard_errors
from jsntd.fitting.identifiability import Doubt, doubts
from jsntd.fitting.residuals import Residuals, chunks, slopes
from jsntd.noise.saved import short_noise

_BAD = 1.5  # times the median slice's error
_CHANCE = 4.0  # standard errors of a slice's error; there are many slices to be unlucky
_RISKY, _OUTLYING = 0.2, 3.0  # Huber's limit on a leverage; and times the mean one
_LARGEST_CORE = 2**16  # entries, for its consistency to be worked out
_SHOWN = 8  # components or slices of a mode, in the text


class BadSlice(NamedTuple):
    """A slice whose error, in units of the noise, is `ratio` times that of its mode's median."""

    mode: str
    position: int
    label: str
    ratio: float


class InfluentialSlice(NamedTuple):
    """A slice with outlying `leverage`: at 1, it has a component to itself."""

    mode: str
    position: int
    label: str
    leverage: float


def _listing(
    names: Iterable[str], slices: Sequence[BadSlice | InfluentialSlice], digits: int
) -> Iterator[str]:
    width = max(map(len, names))
    for name in names:
        if own := [f"{s.label} ({s[-1]:.{digits}f})" for s in slices if s.mode == name]:
            more = f" and {len(own) - _SHOWN} more" if len(own) > _SHOWN else ""
            yield f"  {name:{width}}  {', '.join(own[:_SHOWN])}{more}"


def _percentages(shares: np.ndarray) -> str:
    text, rest = " ".join(f"{share:6.1%}" for share in shares[:_SHOWN]), shares[_SHOWN:]
    return text + (f" and {rest.sum():.1%} in {len(rest)} more" if len(rest) else "")


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A model against its data. It prints as a table.

    Attributes:
        explained: the share of the observed entries' sum of squares that the model explains.
        explained_variance: the same about their mean.
        components: for each mode's name, each component's part of `explained`; they add up to it.
        bad_slices: the slices that fit badly, worst first.
        heading: the model and the number of entries, in words.
        shares: for CP, the one row that all modes have in `components`.
        core_consistency: for CP beyond matrices, 1 less the relative squared distance of the
            least-squares Tucker core from the diagonal one. Under about 0.5, the rank is too high.
        influential_slices: for CP, those with outlying leverage, highest first.
        unidentified: for CP, the components that the data leave open, and why.
    """

    explained: float
    explained_variance: float
    components: dict[str, np.ndarray]
    bad_slices: tuple[BadSlice, ...]
    heading: str
    shares: np.ndarray | None = None
    core_consistency: float | None = None
    influential_slices: tuple[InfluentialSlice, ...] = ()
    unidentified: tuple[Doubt, ...] = ()

    def _lines(self) -> Iterator[str]:
        yield self.heading
        yield (
            f"Explained: {self.explained:.1%} of the sum of squares, "
            f"{self.explained_variance:.1%} of the variance"
        )
        if self.shares is None:
            yield "By component:"
            width = max(map(len, self.components))
            yield from (f"  {k:{width}} {_percentages(a)}" for k, a in self.components.items())
        else:
            yield f"By component: {_percentages(self.shares)}"
        if self.core_consistency is not None:
            yield f"Core consistency: {self.core_consistency:.0%}"
        for doubt in self.unidentified:
            yield f"The data do not identify component {doubt.component}: {doubt.reason}."
        if self.influential_slices:
            yield "Slices with outlying leverage:"
            yield from _listing(self.components, self.influential_slices, 2)
        if self.bad_slices:
            yield "Slices that fit badly, with their error over the median slice's:"
            yield from _listing(self.components, self.bad_slices, 1)
        else:
            yield "No slice fits badly."

    def __repr__(self) -> str:
        return "\n".join(self._lines())


def _name(model: Decomposition, mode: int) -> str:
    return model.dims[mode] if model.dims else f"mode_{mode}"


def _text(label: np.generic) -> str:
    is_time = isinstance(label, np.datetime64)
    return str(np.datetime_as_string(label, "auto") if is_time else label)  # type: ignore[call-overload]


def _named(model: Decomposition, mode: int, positions: np.ndarray) -> list[tuple[str, int, str]]:
    labels = own_labels(model, mode)
    texts = map(_text, positions if labels is None else labels[positions])
    return [(_name(model, mode), int(at), text) for at, text in zip(positions, texts)]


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
    return [BadSlice(*own, float(ratio[own[1]])) for own in _named(model, mode, found)]


def _influential_slices(errors: StandardErrors) -> Iterator[InfluentialSlice]:
    """A slice's leverage is its share in the other modes' estimates."""
    for mode, leverage in enumerate(errors.shares):
        found = np.flatnonzero(leverage > max(_RISKY, _OUTLYING * leverage.mean()))
        if errors.model.fixed[mode] is None:
            for own in _named(errors.model, mode, found):
                yield InfluentialSlice(*own, float(leverage[own[1]]))


def _core_consistency(model: Decomposition, seen: Residuals) -> float | None:
    """Bro and Kiers's, with the sizes shared evenly among the modes and the gaps filled in."""
    order, live = len(model.shape), model.weights > 0
    rank = int(live.sum())
    if order == 2 or not 0 < rank <= min(model.shape) or rank**order > _LARGEST_CORE:
        return None
    factors = [a[:, live].astype(float) for a in model.matrices]
    lengths = [np.linalg.norm(a, axis=0) for a in factors]
    size = (model.weights[live] * np.prod(lengths, 0)) ** (1 / order)
    first, *duals = (np.linalg.pinv(a * size / own).T for a, own in zip(factors, lengths))
    left, gap = seen.copies * (seen.values - seen.means), np.zeros((rank, rank ** (order - 1)))
    for part in chunks(model, len(left), gap.shape[1]):
        at, rows = seen.indices[:, part], left[part, None]
        for dual, index in zip(duals, at[1:]):
            rows = (rows[:, :, None] * dual[index][:, None]).reshape(len(rows), -1)
        gap += first[at[0]].T @ rows
    return 1 - float(np.sum(gap**2)) / rank


def summarise(model: Decomposition, seen: Residuals) -> Summary:
    """The summary of `model` on the entries in `seen`."""
    modes, mean = range(len(model.shape)), np.average(seen.values, weights=seen.copies)
    left, whole, varying = (
        float(seen.copies @ (seen.values - guess) ** 2) for guess in (seen.means, 0, mean)
    )
    gains = (_component_gains(model, seen, mode) / (whole or 1) for mode in modes)
    bad = (own for mode in modes for own in _bad_slices(model, seen, mode))
    found = Summary(
        1 - left / whole if whole else 0.0,
        1 - left / varying if varying else 0.0,
        {_name(model, mode): shares for mode, shares in enumerate(gains)},
        tuple(sorted(bad, key=lambda own: -own.ratio)),
        f"Rank {model.rank}, {short_noise(model.noise)}, "
        f"on {seen.copies.sum():,.0f} observed entries of shape {model.shape}",
    )
    if not model.is_cp:
        return found
    errors = standard_errors(model, seen)
    return replace(
        found,
        shares=found.components[_name(model, 0)],
        core_consistency=_core_consistency(model, seen),
        influential_slices=tuple(
            sorted(_influential_slices(errors), key=lambda own: -own.leverage)
        ),
        unidentified=doubts(errors),
    )
