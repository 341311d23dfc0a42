"""The update of one factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.gauge import off_underflow
from jsntd.admm.problem import Problem
from jsntd.admm.schedule import Ramp
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.admm.translation import with_limited_prior
from jsntd.constraints.system import RowSystem
from jsntd.tensor import Factors, divide, sum_first

# With a diagonal or held core, alternating least squares is slow, and over-relaxation lowers the
# error by 16%; a fit that is still moving after that repays more. With a free core it gains
# nothing, and makes Fisher scoring cycle.
_OVERSHOOT = Ramp(0.0, 0.6, begin=3, steps=6), Ramp(0.0, 0.3, begin=9, steps=20)
_STEADY = 0.01  # a longer step outdates Fisher weights, and overshooting cycles on few counts
# The weights move with the fit, so an entry at its threshold could join and leave for ever.
INERTIA = Ramp(0.0, 1.0, begin=10, steps=60)
_AMPLE_INERTIA = Ramp(0.0, 1.0, begin=1, steps=10)  # there the first steps find the support


def over_relaxed(
    system: RowSystem, old: Array, new: Array, gain: Array, upper: Array | None
) -> Array:
    """Go past the minimiser `new` by `gain` times the step, within its support and the box.

    Where columns are nearly collinear, the parts of a step cancel, and clipping undoes that. So a
    row that would end with a higher objective than `old` stays at the minimiser.
    """
    further = new + gain * (new - old)
    further = jnp.where(further * jnp.sign(new) > jnp.abs(new) / 2, further, new / 2).clip(
        max=upper
    )
    now, before = (sum_first(gap * system.times(gap)) for gap in (further - new, old - new))
    return jnp.where((now <= before)[None], further, new)


class Update(NamedTuple):
    """A factor, how well each of its rows is observed, and the fit's weighted sum of squares."""

    factor: Array
    weights: Array
    information: Array


def factor_system(
    problem: Problem, state: State, factors: Factors, target: Target, mode: int
) -> tuple[RowSystem, RowSystem, Array]:
    """The target and the priors as a function of one factor, the target alone, and its weights."""
    (length, rank), shrinkage = factors[mode].shape, state.inner.shrinkage
    data, weights = target.rows(state.scaled_core, factors, mode)
    inside = problem.data.inside()[mode, :length]
    weights = jnp.where(inside, jnp.maximum(weights, 0), 0)
    usual = weights.sum() / inside.sum(dtype=weights.dtype)
    terms, pull = shrinkage.rows.on_rows(state.inner.slices, mode, length, rank)
    terms.append((shrinkage.row_correction[mode, :rank, :rank], divide(weights, usual)))
    prior = RowSystem(pull, None, tuple(terms))
    system = with_limited_prior(problem, data, prior, factors[mode].T, mode)
    right = system.right * inside[None].astype(weights.dtype)
    # A free core leaves a factor's columns far more alike, and there a rough solve loses zeros.
    rough = problem.complete and not problem.core.mixes
    return system._replace(right=right, well_observed=rough), data, weights


def update_factor(
    problem: Problem, state: State, factors: Factors, target: Target, mode: int
) -> Update:
    """Minimise target + priors over one factor, under its constraint."""
    settings, old, constraint = problem.settings, factors[mode].T, problem.constraints[mode]
    system, data, weights = factor_system(problem, state, factors, target, mode)
    inertia = (_AMPLE_INERTIA if problem.ample else INERTIA)(state.iteration, old.dtype)
    charged = constraint.charging(settings.sparsity[mode] / target.dispersion, inertia)
    rows = charged.solve(system, old)
    if constraint.free and constraint.entrywise and not problem.free_basis:
        # From a random point a whole column can hit zero at once, and its partners in the other
        # modes would follow. So in a rough fit it only shrinks, and may yet turn and grow.
        rows = jnp.where(settings.rough & ~rows.any(1, keepdims=True), old / 3, rows)
        onward = sum_first((rows - old) * state.inner.moves[mode].T)[None] >= 0
        gain = jnp.where(onward, sum(ramp(state.iteration, old.dtype) for ramp in _OVERSHOOT), 0)
        if problem.noise.pole and not problem.majorised:
            gain = jnp.where(state.change < _STEADY, gain, 0)
        rows = over_relaxed(system, old, rows, gain, constraint.upper)
    rows = jax.lax.select(settings.held[mode], old, rows)
    factor = (
        off_underflow(constraint, rows.T) if constraint.plain and problem.free_basis else rows.T
    )
    return Update(factor, weights, jnp.maximum(jnp.sum(rows * data.times(rows)), 0))
