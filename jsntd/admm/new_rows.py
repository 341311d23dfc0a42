"""The updates of `transform`: one factor's rows under a fitted model, each row on its own.

Nothing is pooled over the new slices, so a slice's row does not depend on what comes with it.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.admm.feasible import Feasible
from jsntd.admm.first import plain_slices
from jsntd.admm.likelihood import split_likelihood
from jsntd.admm.problem import Misfit, Problem
from jsntd.admm.state import State
from jsntd.admm.target import Target
from jsntd.admm.translation import with_limited_prior
from jsntd.constraints.system import RowSystem
from jsntd.priors.slices import Slices
from jsntd.pytrees import pytree
from jsntd.tensor import divide, einsum, stack

_FAINTEST = 1e-3  # of the mean level: a slice that the model leaves empty still needs a weight
_INERTIA = 0.5  # of the penalty; the fit's own rows have had as much
_FEW_ZEROS = 0.05  # of the known rows' entries
_COMPARED = 2**22  # pairs of a new and a known row at a time


@pytree
@dataclass(frozen=True)
class NewRows(Feasible):
    """A fit's own prior and noise, held.

    Attributes:
        known: the model's rows.
        ridge, correction: the prior's precision, and a further one per unit of a row's weight.
        variances: the slices', as in `Slices`.
        dispersion: the fit's.
    """

    known: Array
    ridge: Array
    correction: Array
    variances: Array
    dispersion: Array

    def first_state(self, problem: Problem, seed: Array, slices: Slices | None = None) -> State:
        """Every row starts as the mean row, scaled to its slice's size."""
        (mode,), data, state = problem.free_modes, problem.data, super().first_state(problem, seed)
        core, factors = state.scaled_core, state.factors
        lengths = data.true_lengths().astype(core.dtype)
        means = [factor.sum(0)[None] / length for factor, length in zip(factors, lengths)]
        one = problem.core.constant(jnp.ones_like(problem.unit), len(factors))
        profiles = [
            einsum("ia,a->i", a, problem.core.mode_gram(one, core, means, k)[0])
            for k, a in enumerate(factors)
        ]
        level = profiles[0].sum() / lengths[0]
        levels = divide(stack(profiles), level).clip(_FAINTEST)
        got, wanted = map(data.by_slice, (jnp.abs(data.values), data.model(core, factors)))
        if data.zero_weight is not None:
            wanted = level * data.size() / lengths[mode] + 0 * wanted
        half = problem.quantum / problem.unit / 2 * float(problem.noise.discrete)
        own = jnp.where(wanted[mode] > 0, divide(got[mode] + half, wanted[mode] + half), 1)
        own = jnp.where(own > 0, own, 1)
        slices = plain_slices(problem)._replace(levels=levels.at[mode].set(own))
        floors = slices.sizes if problem.noise.discrete else slices.levels
        floors = floors.at[0].multiply(jnp.where(level > 0, level, 1))
        slices = slices._replace(floors=floors, variances=self.variances)
        rows = factors[mode] * own[: data.shape[mode], None]
        factors = (*factors[:mode], rows, *factors[mode + 1 :])
        return replace(state, factors=factors, inner=state.inner._replace(slices=slices))

    def update_estimate(self, problem: Problem, state: State) -> tuple[State, Target, Misfit]:
        target, step, misfit = split_likelihood(problem, state, frozen=True)
        target = replace(target, gain=step.gain / self.dispersion, dispersion=self.dispersion)
        return (
            replace(state, scale=step.scale, inner=state.inner._replace(dual=step.dual)),
            target,
            misfit,
        )

    def _nearest(self, grams: Array, right: Array) -> Array:
        """For each new row, the known one that fits it best."""

        def best(system: tuple[Array, Array]) -> Array:
            slopes = einsum("ia,ab->ib", self.known, system[0]) / 2 - system[1][None]
            return self.known[jnp.argmin(jnp.sum(self.known * slopes, 1))]

        systems = grams.transpose(2, 0, 1), right.T
        return jax.lax.map(best, systems, batch_size=max(1, _COMPARED // self.known.size)).T

    def _familiarity(self, rows: Array) -> Array:
        """A row's share of the prior, which fades beyond the furthest of the known rows."""
        gaps = (own - self.known.mean(0)[:, None] for own in (self.known.T, rows))
        known, new = (jnp.sum(a * einsum("ab,bi->ai", self.ridge, a), 0) for a in gaps)
        return jnp.where(new > known.max(), divide(known.max(), new), 1)

    def update_blocks(self, problem: Problem, state: State, target: Target) -> State:
        """At a spare rank several sparse rows fit alike, so each sets out from its nearest."""
        (mode,), settings, factors = problem.free_modes, problem.settings, state.factors
        old, core = factors[mode].T, state.scaled_core
        system, weights = target.rows(core, factors, mode)
        sizes = state.inner.slices.sizes[mode, : old.shape[1]]
        pull = einsum("ab,b->a", self.ridge, self.known.mean(0))[:, None] / sizes[None]
        share = self._familiarity(old / sizes[None])
        terms = (self.correction, share * weights), (self.ridge, share / sizes**2)
        prior = RowSystem(pull * share[None], None, terms)
        system = with_limited_prior(problem, system, prior, old, mode)
        setting_out = (state.iteration == 0) & ~settings.rough
        start = jax.lax.cond(
            setting_out, self._nearest, lambda *_: old, system.grams(), system.right
        )
        # A penalty that found no zeros in the fit is no reason to expect any.
        zeros = jnp.mean(self.known == 0, dtype=old.dtype) / _FEW_ZEROS
        sparsity = settings.sparsity[mode] / self.dispersion
        sparsity *= zeros.clip(max=1)
        constraint = problem.constraints[mode].charging(sparsity, _INERTIA + 0 * sparsity)
        rows = constraint.solve(system, start)
        # Weights that move with the row can make it cycle, which half steps end.
        last = state.inner.moves[mode].T
        back = jnp.sum((rows - old) * last, 0, keepdims=True) < 0
        rows = jnp.where(back & (rows != 0) & (state.iteration > 1), (rows + old) / 2, rows)
        inside = problem.data.inside()[mode, None, : old.shape[1]]
        rows = jnp.where(inside, problem.constraints[mode].prox(rows.T, 1).T, 0)
        moves = list(state.inner.moves)
        moves[mode] = (rows - old).T
        inner = state.inner._replace(moves=tuple(moves))
        return replace(state, factors=(*factors[:mode], rows.T, *factors[mode + 1 :]), inner=inner)

    def update_constraints(self, problem: Problem, state: State) -> State:
        return state

    def measure_change(self, problem: Problem, old: State, new: State) -> tuple[Array, Array]:
        """That of the row which changed most."""
        before, after = (state.factors[problem.free_modes[0]] for state in (old, new))
        sizes = (jnp.linalg.norm(rows, axis=1) for rows in (after - before, after + before))
        return 2 * divide(*sizes).max(), problem.settings.tol
