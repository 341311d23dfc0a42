"""The paper's splitting, with penalties that set themselves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jsntd import xp
from jsntd.admm.baseline import update_baseline
from jsntd.admm.copies import Block, Terms, next_core, next_factor
from jsntd.admm.default import Default
from jsntd.admm.feasible import Feasible, Inner
from jsntd.admm.likelihood import local_terms, misfit_of, split_ceiling, view
from jsntd.admm.metric import Blocks, Surrogate
from jsntd.admm.problem import Method, Misfit, Problem
from jsntd.admm.splitting import ascend
from jsntd.admm.state import SplitHistory, State
from jsntd.admm.target import Target
from jsntd.noise import Fit, Quadratic
from jsntd.priors.shrinkage import no_shrinkage
from jsntd.pytrees import pytree, select
from jsntd.tensor import divide, stack

_MET = 5e-4  # the largest primal residual at which the constraints count as met
_GROWTH = 1.05, 1.1  # in a step, of the entries' penalty and of the blocks'
_GROWTH_AT_KINKS = 1.0, 1.1  # a general loss stiffens its own penalty, and only where it must
_STIFFEST = 1e4
_ASCENT = 2.0  # the curvature ratio from which on a step raises the target
_EASING = 0.8  # the most that the margin falls in a step
_PROBE = 100.0  # times the penalty: a prox so stiff moves along the loss's slope


class Split(NamedTuple):
    """What `ADMM` carries beside the entries' multiplier. The state's blocks are the copies.

    Attributes:
        duals: the multipliers of the core and the factors.
        penalties: (2,): the entries' over their Fisher information, and the blocks'.
        primal: (2,): the relative distance of the split entries from the Tucker tensor, and that
            of the free blocks' tensor.
        margin: see `Surrogate`.
        refused: whether the last step was undone.
    """

    duals: Blocks
    penalties: Array
    primal: Array
    margin: Array
    refused: Array


def _with_errors(problem: Problem, inner: Inner, surrogate: Surrogate, scales: Array) -> Inner:
    """Record the blocks' statistical errors, for the stopping rule and the choice of sparsity.

    `scales` are the inverse standard errors under the penalty, which overstates the information.
    """
    weights, excess = stack(surrogate.weights), inner.split.penalties[0]
    lengths = problem.data.true_lengths().astype(weights.dtype)[:, None]
    usual = weights.sum(1, keepdims=True) / lengths
    variances = divide(jnp.full_like(scales, excess), scales**2 * usual)
    shrinkage = inner.shrinkage._replace(
        covariance=jax.vmap(jnp.diag)(variances),
        effective_rank=jnp.sum(variances > 0, 1, dtype=weights.dtype),
    )
    return inner._replace(
        shrinkage=shrinkage,
        row_weights=divide(weights, usual),
        information=surrogate.size() / excess,
    )


def _split_entries(
    problem: Problem, fit: Fit, step: Quadratic, multiple: Array, root: Array
) -> tuple[Array, Array, Array]:
    """Each entry's penalty, which is a `multiple` of its information; its prox; its multiplier."""
    noise = problem.noise.working(fit.estimate, step.parameter)
    information, prox = noise.split(fit, step)
    penalty = multiple * fit.precision * information
    stiff = penalty * jnp.where(fit.first, _PROBE, 1)
    dual = jnp.where(fit.first, 0, fit.capped(fit.dual, penalty))  # type: ignore[arg-type]
    estimate = prox(fit.mean - dual / stiff, noise.nats(fit.unit) * root**noise.degree / stiff)  # type: ignore[operator]
    return penalty, estimate, ascend(dual, stiff, estimate, fit.mean)


@pytree
@dataclass(frozen=True)
class ADMM(Feasible):
    """Pass as `method=` for the paper's splitting, made to converge with nothing to set.

    The likelihood enters by its prox, the zeros by the l0 prox and the constraints by projection,
    each with a multiplier. The result is the feasible blocks.
    """

    first_ridge, chooses = 0.0, Feasible.chooses - {"ridge", "basis"}

    def require(self, feature: str) -> None:
        if feature in ("ridge", "smooth", "l1 penalty", "derivative"):
            raise ValueError(f"ADMM has no {feature}; leave it out, or use the default method")

    def copies(self, multipliers: int) -> int:
        return super().copies(1)

    def starter(self) -> Method:
        return Default()

    def adopt(self, problem: Problem, state: State) -> State:
        """Zero multipliers, and no priors."""
        core, factors, zero = state.scaled_core, state.factors, 0 * state.scale
        two = xp.zeros(2, core.dtype)
        split = Split(
            jax.tree.map(xp.zeros_like, (core, factors)), two + 1, two, zero + 1, zero > 0
        )
        flat = no_shrinkage(core, factors)._replace(freedom=state.inner.shrinkage.freedom)
        dual = xp.zeros_like(problem.data.values)
        inner = state.inner._replace(dual=dual, shrinkage=flat, split=split)
        records = xp.zeros((len(SplitHistory._fields), problem.capacity), core.dtype)
        return replace(state, inner=inner, records=records)

    def update_estimate(self, problem: Problem, state: State) -> tuple[State, Target, Misfit]:
        """The prox and the multiplier of x = t, for the Tucker tensor t.

        Each entry's penalty is a multiple of its Fisher information. A stage starts with the
        multiple 1, and with the loss's slope as the multiplier.
        """
        data, inner, local = problem.data, state.inner, local_terms(problem, state)
        fit = view(problem, state, local)
        step = problem.noise.quadratic(fit)
        penalties = jnp.where(fit.first, 1, inner.split.penalties)
        if step.dual is None:
            penalty, estimate, dual = _split_entries(problem, fit, step, penalties[0], local.root)
            force = dual = jnp.where(data.observed, dual, 0)
        else:  # a general loss has taken this very step in its `quadratic`
            penalty, estimate = fit.precision * step.weight, (step.pull - step.dual) / step.weight
            dual = jnp.where(data.observed, step.dual, 0)
            force, inner = fit.precision * dual, inner._replace(unrest=step.unrest)
        weight = jnp.where(data.observed, penalty, 0)
        pull = jnp.where(data.observed, weight * (estimate - local.baseline) + force, 0)
        zeros = step.zeros and optax.tree.scale(step.gain, step.zeros)
        target = Target(data, 1 / step.dispersion, weight, pull, zeros, step.dispersion)
        apart = data.total(fit.precision * (estimate - fit.mean) ** 2)
        if problem.ceiling is not None:
            target, ceiling_dual = split_ceiling(problem, state, target)
            apart += data.gather(jnp.sum((ceiling_dual - inner.ceiling_dual) ** 2))
            inner = inner._replace(ceiling_dual=ceiling_dual)
        size = data.total(fit.precision * (fit.mean - local.baseline) ** 2)
        primal = inner.split.primal.at[0].set(jnp.sqrt(divide(apart, size)))
        split = inner.split._replace(penalties=penalties, primal=primal)
        inner = inner._replace(dual=dual, dispersion=step.dispersion, split=split)
        state = replace(state, scale=step.scale, parameter=step.parameter, inner=inner)
        return state, target, misfit_of(problem, fit, step)

    def _blocks(
        self, problem: Problem, state: State, surrogate: Surrogate
    ) -> tuple[list[Block], list[Array]]:
        """The core and the factors, and the inverse standard errors of each factor's columns."""
        (core, factors), split = surrogate.at, state.inner.split
        settings, dispersion, blocks, scales = problem.settings, state.inner.dispersion, [], []
        for mode, (factor, dual) in enumerate(zip(factors, split.duals[1])):
            sparsity = settings.sparsity[mode] / dispersion
            terms = Terms(split.penalties[1], problem.constraints[mode].charging(sparsity))
            block, scale = next_factor(surrogate, core, factors, mode, dual, terms)
            blocks.append(block if mode in problem.free_modes else Block(factor, factor, dual))
            scales.append(scale)
            factors = (*factors[:mode], blocks[-1].copy, *factors[mode + 1 :])
        if not problem.moves_core:
            return [Block(core, core, split.duals[0]), *blocks], scales
        sparsity = settings.core_sparsity / dispersion
        terms = Terms(split.penalties[1], problem.core_constraint.charging(sparsity))
        return [next_core(surrogate, core, factors, split.duals[0], terms), *blocks], scales

    def update_blocks(self, problem: Problem, state: State, target: Target) -> State:
        """Each block against its copy. A step that does harm is undone, and the next is stiffer."""
        split, old = state.inner.split, (state.scaled_core, state.factors)
        surrogate = Surrogate.of(target, old, problem.data.model(*old), split.margin)
        blocks, scales = self._blocks(problem, state, surrogate)
        free, copy, duals = ((core, tuple(rest)) for core, *rest in zip(*blocks))
        rise, ratio = surrogate.review(*copy)
        # Columns that are alike can each pass for noise, and be emptied together.
        rise += (
            problem.sparsity_penalty(*copy) - problem.sparsity_penalty(*old)
        ) / state.inner.dispersion
        emptied = rise > problem.unknowns
        refused = emptied | (ratio > _ASCENT)
        (core, factors), duals = select(refused, (old, split.duals), (copy, duals))
        split = split._replace(
            duals=duals,
            penalties=split.penalties.at[1].multiply(jnp.where(emptied, 2, 1)),
            primal=split.primal.at[1].set(problem.core.relative_change(*copy, *free)),
            margin=jnp.maximum(split.margin * jnp.maximum(ratio, _EASING), 1),
            refused=refused,
        )
        inner = _with_errors(problem, state.inner._replace(split=split), surrogate, stack(scales))
        new = replace(state, scaled_core=core, factors=factors, inner=inner)
        return update_baseline(problem, new, target)

    def measure_change(self, problem: Problem, old: State, new: State) -> tuple[Array, Array]:
        """No change is small enough until the constraints are met."""
        (change, tolerance), split = super().measure_change(problem, old, new), new.inner.split
        met = (split.primal.max() <= jnp.minimum(tolerance, _MET)) & ~split.refused
        return change, jnp.where(met, tolerance, -1)

    def update_constraints(self, problem: Problem, state: State) -> State:
        """Raise the penalty of each constraint that is not met, and rescale the columns."""
        split = state.inner.split
        least = jnp.minimum(self.tolerance(problem, state), _MET)
        # A residual below the last change only trails it, and more penalty would slow both.
        apart = split.primal > jnp.maximum(
            least, jnp.stack([state.change, state.change.clip(0, _MET)])
        )
        growth = _GROWTH_AT_KINKS if problem.noise.multiplier else _GROWTH
        raised = split.penalties * jnp.array(growth, least.dtype)
        penalties = jnp.where(apart & (raised < _STIFFEST), raised, split.penalties)
        inner = state.inner._replace(split=split._replace(penalties=penalties))
        return super().update_constraints(problem, replace(state, inner=inner))

    def residuals(self, state: State, change: Array) -> tuple[Array, ...]:
        split = state.inner.split
        return split.primal.max(), change * split.penalties[0] * split.margin
