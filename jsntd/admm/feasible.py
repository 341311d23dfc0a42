"""What the methods share whose blocks meet their constraints after every step."""

from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from jsntd import xp
from jsntd.admm.first import first_blocks, plain_slices
from jsntd.admm.gauge import normalised, within_bounds
from jsntd.admm.likelihood import first_dual
from jsntd.admm.problem import Method, Problem
from jsntd.admm.schedule import Ramp
from jsntd.admm.state import State, new_state
from jsntd.priors.shrinkage import Shrinkage, no_shrinkage
from jsntd.priors.slices import Slices
from jsntd.tensor import Factors, divide, identity_like, stack, unstack

# Real data has flat valleys, in which the iterates wander by a few hundredths of their own error.
_LENIENCE = Ramp(1.0, 10.0, begin=15, steps=100)
_FOR_LOSSES = 0.5  # of the usual tolerance: a step then gains a hundredth of a nat or so
_FOR_EVENTS = 0.2  # of the usual tolerance: small rates matter there, and the norm hardly sees them
_COPIES, _COPIES_WITH_MULTIPLIER = 8, 9  # of the data at a dense fit's peak, as measured


class Inner(NamedTuple):
    """The methods' own variables.

    Attributes:
        dual: the likelihood's multiplier, if it has one.
        ceiling_dual: the multiplier of the bound on the tensor, if there is one.
        row_weights: (modes, longest): how well each slice is observed, relative to its mode.
        usual: (modes,): the trace of the normal equations of a row of weight 1.
        information: the weighted sum of squares of the fit, in units of the noise.
        dispersion: how much more the residuals vary than the noise model says.
        moves: the last step's change of the factors.
        basis, inverse: the whitening of each factor that the last step found.
        split: the further variables of `ADMM`.
        unrest: in nats, how far the multiplier was from the loss's slope.
    """

    dual: Array | None
    ceiling_dual: Array | None
    shrinkage: Shrinkage
    slices: Slices
    row_weights: Array
    usual: Array
    information: Array
    dispersion: Array
    moves: Factors
    basis: Array
    inverse: Array
    split: Any = None
    unrest: Array | None = None


def new_inner(problem: Problem, core: Array, factors: Factors, slices: Slices) -> Inner:
    """Zero multipliers and flat priors."""
    zero, shrinkage = xp.zeros((), core.dtype), no_shrinkage(core, factors)
    eye, ceiling = identity_like(shrinkage.covariance), problem.ceiling is not None
    return Inner(
        dual=first_dual(problem),
        ceiling_dual=xp.zeros_like(problem.data.values) if ceiling else None,
        shrinkage=shrinkage,
        slices=slices,
        row_weights=problem.data.inside().astype(core.dtype),
        usual=xp.ones(len(factors), core.dtype),
        information=zero,
        dispersion=zero + 1,
        moves=tuple(map(xp.zeros_like, factors)),
        basis=eye,
        inverse=eye,
        unrest=zero if problem.noise.multiplier else None,
    )


def small(state: State) -> State:
    """The state without its full-size multipliers, which a stage sets afresh."""
    return replace(state, inner=state.inner._replace(dual=None, ceiling_dual=None))


def with_duals(state: State, source: State) -> State:
    """`state` with the multipliers of `source`."""
    duals = {"dual": source.inner.dual, "ceiling_dual": source.inner.ceiling_dual}
    return replace(state, inner=state.inner._replace(**duals))


class Feasible(Method):
    """The state, the stopping rule and the scaling of the default method and of `ADMM`."""

    def copies(self, multipliers: int) -> int:
        return _COPIES + _COPIES_WITH_MULTIPLIER * (multipliers > 0)

    def slices(self, state: State) -> Slices:
        return state.inner.slices

    def freedom(self, state: State) -> Array:
        return state.inner.shrinkage.freedom

    def zero_share(self, problem: Problem, state: State) -> Array:
        dtype, sparse = state.scale.dtype, problem.settings.sparsity > 0
        nonzeros = (stack(state.factors) != 0).astype(dtype).sum((1, 2))
        zeros = xp.maximum(problem.lengths * problem.ranks.astype(dtype) - nonzeros, 0)
        return xp.sum(zeros * sparse.astype(dtype)) / xp.maximum(problem.unknowns, 1)

    def kept(self, state: State) -> Inner:
        return small(state).inner

    def first_state(self, problem: Problem, seed: Array, slices: Slices | None = None) -> State:
        slices = plain_slices(problem) if slices is None else slices
        core, factors = first_blocks(problem, seed, slices)
        inner = new_inner(problem, core, factors, slices)
        return within_bounds(
            problem, new_state(core, factors, problem.unit, inner, problem.capacity)
        )

    def measure_change(self, problem: Problem, old: State, new: State) -> tuple[Array, Array]:
        """Each slice of continuous data counts by its noise, as in the statistical error."""
        slices, noise = new.inner.slices, problem.noise
        sizes = xp.ones_like(slices.sizes) if noise.discrete else slices.sizes
        if not noise.pole and problem.data.precision is None:
            sizes = xp.where(problem.settings.uneven, xp.sqrt(slices.variances), sizes)
        sizes = unstack(sizes, problem.data.shape)
        before, after = ([a / s[:, None] for a, s in zip(x.factors, sizes)] for x in (old, new))
        change = problem.core.relative_change(
            old.scaled_core, tuple(before), new.scaled_core, tuple(after)
        )
        if new.inner.unrest is not None:  # the blocks may stand still while a multiplier moves
            # Where the likeliest tensor is zero, a relative change never settles.
            largest = xp.maximum(xp.abs(old.scaled_core).max(), xp.abs(new.scaled_core).max())
            vanished = largest < xp.finfo(change.dtype).eps
            information = xp.maximum(new.inner.information, vanished)
            unrest = xp.sqrt(divide(new.inner.unrest, information))
            change = xp.maximum(xp.where(vanished, 0, change), unrest)
        return change, self.tolerance(problem, new)

    def tolerance(self, problem: Problem, state: State) -> Array:
        """The relative change at which to stop."""
        size = problem.unknowns.clip(1)
        error = xp.sqrt(size / xp.maximum(state.inner.information, size))
        precision = problem.settings.precision * _LENIENCE(state.iteration, error.dtype)
        if problem.noise.multiplier:  # with no prior to move it, the loss itself is to be least
            strict = (problem.settings.ridge == 0) & ~problem.settings.rough
            precision = xp.where(strict, problem.settings.precision * _FOR_LOSSES, precision)
        if problem.has_events:
            precision *= _FOR_EVENTS
        return xp.maximum(problem.settings.tol, precision * error)

    def update_constraints(self, problem: Problem, state: State) -> State:
        return normalised(problem, state)
