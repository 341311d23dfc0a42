"""The weighted least-squares problem that the block updates share."""

from dataclasses import dataclass

from jax import Array

from jsntd import xp
from jsntd.constraints.system import RowSystem
from jsntd.cores import Core, kind_of
from jsntd.data.listed import Listed
from jsntd.data.observations import Observations
from jsntd.noise.fit import Unlisted, Zeros
from jsntd.tensor import (
    Factors,
    crossed,
    divide,
    gram,
    scaled_rows,
)

_REACH = 0.1  # of one count: the most that a step moves an entry beyond the multiplicative update


def _column_sums(factors: Factors) -> list[Array]:
    return [factor.sum(0) for factor in factors]


def _design_sums(core: Array, factors: Factors, mode: int) -> Array:
    """(r, 1): the slope of a slice's total in its own row."""
    kind, sums = kind_of(core), [total[None] for total in _column_sums(factors)]
    one = kind.constant(xp.ones((), core.dtype), len(factors))
    return kind.mode_gram(one, core, sums, mode).T


def unlisted_sums(
    data: Observations, core: Array, factors: Factors, fitted: Array
) -> Unlisted | None:
    """The sums over the unlisted entries, if they are zeros."""
    if data.zero_weight is None:
        return None
    assert isinstance(data, Listed)
    whole = [
        data.size(),
        xp.sum(core * kind_of(core).outer(_column_sums(factors))),
        kind_of(core).squared_norm(core, factors),
    ]
    listed = (xp.where(data.listed, part, 0) for part in (1 + 0 * fitted, fitted, fitted**2))
    count, total, squares = (
        data.zero_weight * xp.maximum(full - data.gather(xp.sum(part)), 0)
        for full, part in zip(whole, listed)
    )
    return Unlisted(data.zero_weight, count, total, squares)


@dataclass(frozen=True)
class Target:
    """gain * sum(weight * t^2 / 2 - pull * t) over the entries t of the model's tensor.

    `weight` and `pull` cover the stored entries, and `zeros` the unlisted ones. A sum over those
    is the closed form for all entries, less the listed ones. `dispersion` is how much more the
    residuals vary than the noise model says.
    """

    data: Observations
    gain: Array
    weight: Array
    pull: Array
    zeros: Zeros | None
    dispersion: Array

    def stored(self) -> tuple[Array, Array]:
        """The weight and the pull, less what the closed form for all entries counts of them."""
        if self.zeros is None:
            return self.weight, self.pull
        assert isinstance(self.data, Listed)
        listed = self.data.listed.astype(self.weight.dtype)
        return self.weight - listed * self.zeros.weight, self.pull - listed * self.zeros.pull

    def rows(self, core: Array, factors: Factors, mode: int) -> tuple[RowSystem, Array]:
        """The normal equations of each row of one factor, and how well each row is observed."""
        grams, right = self.data.row_systems(*self.stored(), core, factors, mode)
        if self.zeros is not None:
            shared = kind_of(core).mode_gram(core, core, [gram(a) for a in factors], mode)
            grams += self.zeros.weight * shared[:, :, None]
            right += self.zeros.pull * _design_sums(core, factors, mode)
        system = RowSystem(self.gain * right, self.gain * grams)
        return system, system.diagonal().sum(0)

    def project(self, kind: Core, factors: Factors) -> Array:
        """The right side of the core's normal equations."""
        right = self.data.project(kind, self.stored()[1], factors)
        if self.zeros is not None:
            right += self.zeros.pull * kind.outer(_column_sums(factors))
        return self.gain * right

    def curvature(self, core: Array, factors: Factors) -> Array:
        """The Hessian in the core, applied to `core`."""
        image = self.data.curvature(self.stored()[0], core, factors)
        if self.zeros is not None:
            image += self.zeros.weight * kind_of(core).times(core, [gram(a) for a in factors])
        return self.gain * image


@dataclass(frozen=True)
class SharedTarget(Target):
    """For complete data, whose weights are a product of one weight per slice.

    The rows of a factor then share one Gram matrix, and a step is exact. Entries that are held out
    are filled in from the fit, which moves no fixed point.

    Attributes:
        slice_weights: one vector per mode.
        filled: the stored values, less their baseline.
    """

    slice_weights: Factors
    filled: Array

    def _grams(self, factors: Factors) -> list[Array]:
        return crossed(factors, scaled_rows(self.slice_weights, factors))

    def rows(self, core: Array, factors: Factors, mode: int) -> tuple[RowSystem, Array]:
        matrix = kind_of(core).mode_gram(core, core, self._grams(factors), mode)
        sums = self.data.row_sums(self.filled, core, scaled_rows(self.slice_weights, factors), mode)
        weights = self.gain * self.slice_weights[mode]
        system = RowSystem(weights[None] * sums, shared=((matrix, weights),))
        return system, xp.trace(matrix) * weights

    def project(self, kind: Core, factors: Factors) -> Array:
        weighted = scaled_rows(self.slice_weights, factors)
        return self.gain * self.data.project(kind, self.filled, weighted)

    def curvature(self, core: Array, factors: Factors) -> Array:
        return self.gain * kind_of(core).times(core, self._grams(factors))


@dataclass(frozen=True)
class EventsTarget(Target):
    """For many sparse counts under a CP model, at a cost of r for each stored entry.

    By Jensen's inequality, the loss lies below a function in which a row's coefficients are apart,
    and whose minimum is the multiplicative update. Each factor gets the diagonal quadratic with
    that minimum, with the rates computed anew.

    Attributes:
        at, fitted: the factors at the step's start, and their rates at the stored entries.
        floor: what is added to a rate.
        held_out: whether some entries are.
    """

    at: Factors
    fitted: Array
    floor: Array
    held_out: bool

    def rows(self, core: Array, factors: Factors, mode: int) -> tuple[RowSystem, Array]:
        data, old = self.data, factors[mode].T
        assert isinstance(data, Listed) and data.zero_weight is not None
        fitted = self.fitted if factors is self.at else data.model(core, factors)
        ratios = xp.where(data.observed, data.values / (fitted.clip(0) + self.floor), 0)
        seen = self.gain * data.row_sums(ratios, core, factors, mode)
        due = self.gain * data.zero_weight * _design_sums(core, factors, mode)
        if self.held_out:
            share = xp.where(data.listed, data.observed.astype(old.dtype) - data.zero_weight, 0)
            due += self.gain * data.row_sums(share, core, factors, mode)
        # The update alone could neither reach a zero nor leave one.
        reach = xp.abs(old) + divide(xp.full_like(old, _REACH), xp.maximum(seen, due))
        curvature = divide(xp.abs(due), reach)
        system = RowSystem(curvature * old + seen - due, separate=curvature)
        return system, xp.sum(due**2, 0) / (xp.sum(seen * old, 0).clip(0) + 1)
