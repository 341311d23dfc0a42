"""Among the factorisations of a matrix that fit alike, the sparsest.

Held-out entries cannot tell them apart. So after the fit, each factor in turn is made as sparse as
its rows' misfit allows, and the basis with the least penalised objective is kept. The last stage
holds it, as the misfit would pull it back.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.feasible import new_inner, small, with_duals
from jsntd.admm.problem import Problem, Settings
from jsntd.admm.state import State, Status
from jsntd.pytrees import branch, library, traced
from jsntd.tensor import Factors, cholesky, divide, einsum, gram
from jsntd.tuning.coding import PRICE
from jsntd.tuning.impose import imposed, needs_imposing
from jsntd.tuning.misfit import Tolerance
from jsntd.tuning.runner import Runner
from jsntd.tuning.views import cost_of, pair_of, samples_of, sparser_pair, views_of

_MOST_RANK = 32  # the search costs its cube for each row
_FAINT, _SCATTERED = 0.05, 0.2  # under this share of its row's largest in this share of the rows
_DISTINCT = 0.2  # the least eigenvalue of the columns' cosines
_SPARSE_ITER, _ZEROS_ITER = 60, 5
_RIDGE = 0.02  # a prior about the mean row would pull the corners in
_LOOSER, _UNSEEN = 0.15, 0.02  # shares of the squared residuals, and of the contrast
_LEAST_SPARSITY = 1.0  # nats in the last stage, which keep the rows' zeros


_Ending = tuple[State, Settings]


class _Best(NamedTuple):
    """A fit, its cost, and the mode that holds its basis, if any."""

    state: State
    cost: Array
    held: Array


def _is_open(problem: Problem) -> bool:
    """Whether the model is of a matrix, and nothing but signs and sums decides its basis."""
    blocks = problem.core_constraint, *problem.constraints
    square = len(problem.rank) == 2 and problem.rank[0] == problem.rank[1]
    free = all(own.open_basis for own in blocks) and not problem.bounded and problem.ceiling is None
    return (
        square and free and problem.data.zero_weight is None and "basis" in problem.method.chooses
    )


def _in_doubt(problem: Problem, state: State) -> Array:
    """For each mode, whether to try it. Zeros all over both factors already make a fit unique."""
    ranks, unique = problem.ranks, []
    used = xp.arange(problem.rank[0], dtype=xp.int32) < ranks[0]
    for factor in pair_of(problem, state):
        unit = xp.abs(divide(factor, xp.linalg.norm(factor, axis=0, keepdims=True)))
        largest = unit.max(1, keepdims=True)
        zeros = xp.mean(unit < _FAINT * largest, 0) >= _SCATTERED * xp.mean(largest > 0)
        apart = xp.linalg.eigvalsh(gram(unit) + xp.diag(~used).astype(unit.dtype))[0] > _DISTINCT
        unique.append((zeros | ~used).all() & apart)
    sound = (state.status != Status.NON_FINITE) & ~state.inner.slices.carrier.any()
    within = (ranks[0] == ranks[1]) & (ranks[0] > 1) & (ranks[0] <= _MOST_RANK)
    # Beside rows of fractions, only their own zeros count.
    plain = [own.plain for own in problem.constraints]
    able = [
        ~own.signed & (plain[1 - k] or not plain[k]) for k, own in enumerate(problem.constraints)
    ]
    return xp.stack(able) & problem.choose.basis & sound & within & ~(unique[0] & unique[1])


def _begun(problem: Problem, state: State, pair: Factors, dispersion: Array) -> State:
    """A state at those factors, in which the slices' variances are so many times as large."""
    factors = tuple(own.prox(a, 1) for own, a in zip(problem.constraints, pair))
    sizes = [xp.linalg.norm(a, axis=0) for a in factors]
    core = problem.core.adopt(sizes[0] * sizes[1], 2)
    factors = tuple(divide(a, size[None]) for a, size in zip(factors, sizes))
    slices = state.inner.slices
    variances = dispersion / slices.precision(problem.settings.uneven)
    inner = new_inner(problem, core, factors, slices._replace(variances=variances))
    inner = inner._replace(dispersion=state.inner.dispersion)
    return replace(state, scaled_core=core, factors=factors, inner=inner)


def _sparse_fit(
    run: Runner, problem: Problem, state: State, tolerance: Tolerance, mode: int, wanted: Array
) -> State:
    """The step itself under the penalty on one mode; and then, briefly, the other's own too."""
    own, most = np.arange(2) == mode, problem.settings.max_iter * wanted.astype(np.int32)
    price = (PRICE * tolerance.misfit[..., mode] * run.fetch(state.inner.dispersion))[..., None]
    stage = problem.with_settings(uneven=True, ridge=problem.settings.ridge.clip(max=_RIDGE))
    each = [
        stage.with_settings(
            sparsity=library(price, other).where(own, price, other), max_iter=most.clip(max=steps)
        )
        for other, steps in ((0, _SPARSE_ITER), (problem.settings.sparsity, _ZEROS_ITER))
    ]
    return run.stages("basis", stage, [own.settings for own in each], state)


def _sparser(best: _Best, found: _Best, wanted: Array) -> _Best:
    sound = wanted & (found.state.status != Status.NON_FINITE)
    return branch(sound & (found.cost < best.cost), found, best)


def _contrast(problem: Problem, state: State) -> Array:
    """The fit's mean square beyond its leading direction, in units of the noise."""
    weighted = zip(pair_of(problem, state), xp.sqrt(state.inner.row_weights))
    first, second = (gram(factor * root[: len(factor), None]) for factor, root in weighted)
    root = cholesky(first)
    energies = xp.linalg.eigvalsh(einsum("ak,ab,bl->kl", root, second, root))
    return divide(energies[:-1].sum(), energies.sum()) * state.inner.information / problem.count


def _worth_of_zeros(problem: Problem, new: State, old: State) -> Array:
    """The share by which the squared residuals may grow before Akaike's criterion clearly does."""
    before, after = (problem.nonzeros(own.scaled_core, own.factors) for own in (old, new))
    return 2 * (before - after + 2 * xp.sqrt(2 * problem.unknowns)) / problem.count


def _if_as_close(
    problem: Problem, new: _Ending, old: _Ending, changed: Array, misfit: Array
) -> _Ending:
    """The new fit, unless it is notably looser and that shows beside the signal too.

    Residuals with no misfit are noise, and then the likelihood has the last word. So a Tucker
    fit stays if its core, by mixing the columns, has left far more zeros in them.
    """
    added = divide(new[0].scale, old[0].scale) ** 2 - 1
    close = added <= xp.maximum(_LOOSER, _UNSEEN * _contrast(problem, old[0]))
    close &= (misfit.max() > 1) | (added <= _worth_of_zeros(problem, new[0], old[0]))
    return branch(changed & close & (new[0].status != Status.NON_FINITE), new, old)


def _with_slices(state: State, source: State) -> State:
    return replace(state, inner=state.inner._replace(slices=source.inner.slices))


_SPARSER_PAIRS = [functools.partial(sparser_pair, mode=mode) for mode in range(2)]


def in_sparsest_basis(run: Runner, problem: Problem, state: State) -> tuple[Problem, State]:
    """A finished fit, refitted if another basis is sparser, and the problem of its last stage."""
    if not _is_open(problem):
        return problem, state
    fit, whole = xp.stop_gradient((state, problem)) if traced(problem) else (state, problem)
    free, rank = whole.relaxed(), whole.ranks[..., 0]
    if not run.any(doubt := run.fetch(run(_in_doubt, whole, small(fit)))):
        return problem, state
    views, tolerance = run.fetch(run(views_of, free, fit, small(fit)))
    samples, on = run.on_factors(samples_of, views, tolerance, rank), library(doubt)
    margin = PRICE * rank.astype(fit.scale.dtype)
    cost = run.on_factors(cost_of, views, samples, rank)
    best = _Best(small(fit), cost, run.each(np.zeros(2, bool)))
    for mode in range(2):
        own = np.arange(2) == mode
        pair, gain = run.on_factors(_SPARSER_PAIRS[mode], views, samples[mode], rank)
        if not run.any(wanted := doubt[..., mode] & (gain > margin)):
            continue
        begun = run(_begun, free, small(fit), pair, on.where(own[:, None], tolerance.dispersion, 1))
        found = small(_sparse_fit(run, free, with_duals(begun, fit), tolerance, mode, wanted))
        cost = run.on_factors(cost_of, run(views_of, free, fit, found)[0], samples, rank)
        best = run(_sparser, best, _Best(found, cost, run.each(~own)), wanted)
    held = run.fetch(best.held)
    if not run.any(changed := held.any(-1)):
        return problem, state
    settings, begun = problem.settings, _with_slices(best.state, fit)
    least = on.where(
        held[..., ::-1], _LEAST_SPARSITY * run.fetch(fit.inner.dispersion)[..., None], 0
    )
    last = problem.with_settings(held=held, sparsity=on.maximum(settings.sparsity, least))
    begun = run(imposed, whole, begun) if needs_imposing(problem) else begun
    stage = last.with_settings(max_iter=settings.max_iter * changed.astype(np.int32))
    new = run.stage("fitting", stage, with_duals(begun, fit))
    ends = (small(new), last.settings), (small(state), settings)
    found, settings = run(_if_as_close, whole, *ends, changed, tolerance.misfit)
    return replace(problem, settings=run.fetch(settings)), with_duals(found, state)
