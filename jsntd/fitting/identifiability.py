"""The components of a CP model that its data leave open.

Two components that are alike in all modes but two can be mixed without changing the estimate: one
takes up some of the other in the first of those modes, and gives as much back in the second. Signs
bound that trade, as in the feasible bands of curve resolution. It is also ruled out where it would
fill zeros that are too many to be chance.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.errors import StandardErrors
from jsntd.fitting.matching import cosines

_PARALLEL = 0.995  # the least product of the other modes' cosines
_NOTABLE = 0.15  # radians by which a column can turn
_WITHIN = 2.0  # standard errors, within which an entry may be zero
_FEWEST_ZEROS = 0.05  # of the rows that have the other component
_CHANCE = 2.0  # standard errors of their number


class Doubt(NamedTuple):
    """A component that is not identified, and why, in words."""

    component: int
    reason: str


class _Factor(NamedTuple):
    """Columns of length 1, the usual error of each, and the entries that were known."""

    columns: np.ndarray
    errors: np.ndarray
    known: np.ndarray
    signed: bool

    def room(self, own: int, other: int) -> float:
        """How much of the other column can be taken from its own before an entry is negative."""
        used = self.columns[:, other] > _WITHIN * self.errors[other]
        if self.signed or not used.any():
            return np.inf
        return float(
            ((self.columns[used, own] + self.errors[own]) / self.columns[used, other]).min()
        )

    def is_pinned(self, own: int, other: int) -> bool:
        """Whether, where the other column is, its own is known or has a heap of zeros."""
        bands = np.abs(self.columns[:, [own, other]]) / (2 * _WITHIN * self.errors[[own, other]])
        there = bands[:, 1] > 1
        at, beside = np.histogram(bands[there, 0], (0, 1, 2))[0]
        heaped = at > max(_FEWEST_ZEROS * there.sum(), 2 * beside + _CHANCE * np.sqrt(at + beside))
        return bool(heaped or self.known[there, own].any())


def _factors(errors: StandardErrors) -> Iterator[_Factor]:
    model = errors.model
    for matrix, error, known, name in zip(
        model.matrices, errors.matrices, model.fixed, model.constraints
    ):
        lengths = np.linalg.norm(matrix.astype(float), axis=0).clip(np.finfo(np.float32).tiny)
        usual = np.ma.median(np.ma.array(error, mask=matrix == 0), 0).filled(0) / lengths
        usual = usual.clip(np.finfo(matrix.dtype).eps ** 0.5 / np.sqrt(len(matrix)))
        known = np.zeros(matrix.shape, bool) if known is None else known
        yield _Factor(matrix / lengths, usual, known, name == "signed" or bool((matrix < 0).any()))


def _sizes(model: Decomposition) -> np.ndarray:
    return model.weights * np.prod(
        [np.linalg.norm(a.astype(float), axis=0) for a in model.matrices], 0
    )


def _mixable(factors: list[_Factor], sizes: np.ndarray, real: np.ndarray) -> dict[int, set[int]]:
    """For each component, those with which it can be mixed so as to change it notably."""
    alike = np.abs([cosines(own.columns, own.columns) for own in factors])
    found: dict[int, set[int]] = {}
    for p, q in itertools.combinations(range(len(factors)), 2):
        free = np.delete(alike, (p, q), 0).prod(0) > _PARALLEL
        for a, b in np.argwhere(
            free & np.outer(real, real) & ~np.eye(len(real), dtype=bool)
        ).tolist():
            if factors[p].is_pinned(a, b) or factors[q].is_pinned(b, a):
                continue
            # Column a of mode p gains t of b, and column b of mode q loses t sizes[a] / sizes[b].
            ratio = sizes[a] / sizes[b]
            span = factors[p].room(a, b) + factors[q].room(b, a) / ratio
            for own, other, mode, reach in ((a, b, p, span), (b, a, q, span * ratio)):
                if min(reach, 1e6) * np.sqrt(1 - alike[mode, a, b] ** 2) > _NOTABLE:
                    found.setdefault(own, set()).add(other)
    return found


def _beyond_noise(factors: list[_Factor], model: Decomposition) -> np.ndarray:
    """Whether a component is stronger than the strongest that noise gives.

    A unit column's error is the noise over the size of what the component alone explains.
    """
    free = [own for own in factors if not own.known.all()]
    edge = sum(np.sqrt(np.sum((own.columns != 0) & ~own.known, 0)) for own in free)
    return edge * np.min([own.errors for own in free], 0) < 1 if free else model.weights > 0


def doubts(errors: StandardErrors) -> tuple[Doubt, ...]:
    """Those about the CP model whose standard errors these are."""
    factors, sizes = list(_factors(errors)), _sizes(errors.model)
    real = (sizes > 0) & _beyond_noise(factors, errors.model)
    reasons = {
        k: "noise alone could give it" if sizes[k] else "it has faded to zero"
        for k in np.flatnonzero(~real).tolist()
    }
    for own, others in _mixable(factors, sizes, real).items():
        names = ", ".join(map(str, sorted(others)))
        reasons[own] = f"a mix with component{'s' * (len(others) > 1)} {names} fits as well"
    return tuple(Doubt(*item) for item in sorted(reasons.items()))
