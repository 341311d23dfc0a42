"""The stages of a two-factor fit: a start, a path of ridges, then of penalties, and a last fit.

The ridge halves from a size that keeps only the strongest slices, for as long as the held-out
loss falls. That also brings the components in one at a time, which makes it a good start.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.likelihood import first_dual, overall_mean
from jsntd.admm.problem import Problem, Settings
from jsntd.admm.state import State, Status, new_state
from jsntd.baselines.model import Inner, TwoFactorMethod
from jsntd.data.observations import scatter_uniform
from jsntd.noise import Gaussian
from jsntd.pytrees import select
from jsntd.running.runner import HostRunner
from jsntd.tensor import Factors
from jsntd.tuning.holdout import Split, compare, draw_split, training
from jsntd.tuning.search import Outcome, Plan, Search

_FIRST, _RIDGE, _SPARSITY = 0, 1, 2  # further phases are further tries of the sparsity
_DONE = _SPARSITY + 2
_FIRST_RIDGE = 1.0  # removes noise as large as the data, so no larger one is of use
_HALVINGS = 14  # ends the path on data with no noise, where less ridge always scores better
_PLATEAU = 0.1  # of the relative residual: a larger ridge may still be hiding a component
_FIRST_SPARSITY = 1.0  # nats: what a needless unknown costs on new data, as in Akaike's criterion
_CUT = 8.0  # divides a penalty that did harm; a wide step, as there is only one more try
_HARMLESS = 0.25  # standard errors of held-out loss that zeros may cost, too few to show
_DRIFT = 2.0  # standard errors by which a fit must be worse for it not to be chance
_STAGE_ITER = 12, 40  # each stage goes on from the last, so those of a large tensor can be short
_STAGE_WORK = 10**7  # entries times steps, which keeps a stage's time level between those limits
_STAGE_PRECISION = 0.01  # of the statistical error: closer would not change a held-out score
_SPREAD = 0.1  # the share of the dense factor's start that lies beyond its first frontal slice
_NUDGE = 0.02  # of a random start: enough to leave zero, and too little to disturb the rest
_START_SALT = 0x5BD1E995  # keeps these draws apart from others of the same seed


def _random_factors(problem: Problem, seed: Array) -> Factors:
    """Factors whose product is near the data's mean, and near a plain product along each tube.

    Evenly filled tubes would smooth every slice but the first away, and are slow to sharpen.
    """
    (rows, columns, length), dtype = problem.data.shape, problem.unit.dtype
    rank = problem.rank[0] // length
    grid = jnp.indices((rows + columns, rank, length), sparse=True)
    drawn = 3 * scatter_uniform(seed ^ jnp.uint32(_START_SALT), list(grid), dtype) ** 2
    profile = jnp.where(grid[2] == 0, 1, _SPREAD / length).astype(dtype)
    size, balance = jnp.sqrt(overall_mean(problem) / rank), (columns * length / rows) ** 0.25
    return drawn[:rows] * profile * size * balance, drawn[rows:].swapaxes(0, 1) * size / balance


def _first_state(problem: Problem, seed: Array) -> State:
    dense, sparse = _random_factors(problem, seed)
    zero = jnp.zeros((), dense.dtype)
    assert isinstance(problem.method, TwoFactorMethod)
    duals = problem.method.first_duals(problem, (dense, sparse))
    inner = Inner(first_dual(problem), duals, zero)
    return new_state(zero + 1, (dense, sparse), problem.unit, inner, problem.capacity)


def _revived(problem: Problem, state: State, ridge: Array, seed: Array) -> Factors:
    """Zero is a fixed point, so the slices and components that the ridge removed start anew."""
    dense, sparse = state.factors
    strength = dense.sum((0, 2)) * sparse.sum((1, 2))
    nudge = jnp.where(strength <= _NUDGE**2 * strength.max(), _NUDGE, 0 * ridge) + ridge / 2
    new_dense, new_sparse = _random_factors(problem, seed)
    return dense + nudge[None, :, None] * new_dense, sparse + nudge[:, None, None] * new_sparse


def _review(
    problem: Problem, split: Split, plan: Plan, search: Search, state: State
) -> tuple[Search, State, Array]:
    """Keep or drop the stage that just ended. Returns also the state to go on from."""
    phase, tried, given = search.phase, search.trying, problem.settings
    score = compare(problem, split, state, search.best)
    on_ridge = phase < _SPARSITY
    # Less ridge has to earn its place. Zeros are worth having, so they need only do no harm.
    better = jnp.where(
        on_ridge,
        (score.excess < 0) | ~problem.choose.ridge,
        score.excess <= _HARMLESS * score.error,
    )
    keep = (phase == _FIRST) | (better & (state.status != Status.NON_FINITE) & (phase < _DONE))
    best, chosen, loss = select(keep, (state, tried, score.loss), search[:3])

    floor = jnp.where(problem.choose.ridge, 0, given.ridge).clip(_FIRST_RIDGE / 2**_HALVINGS)
    # A tie may be a plateau between components, unless the ridge is far below what is left to fit.
    left = state.scale * jax.lax.rsqrt(problem.mean_square)
    tie = (score.excess <= score.error) & (tried.ridge > _PLATEAU * left)
    descend = on_ridge & (keep | tie) & (tried.ridge > floor)
    penalised = jnp.where(
        on_ridge, _SPARSITY, jnp.where(keep, _DONE, jnp.minimum(phase + 1, _DONE))
    )
    following = jnp.where(problem.choose.sparsity, penalised, _DONE)
    following = jnp.where(descend, _RIDGE, following).astype(jnp.int32)
    sparsity = jnp.where(on_ridge, _FIRST_SPARSITY, tried.sparsity / _CUT)
    trying = chosen._replace(
        ridge=jnp.where(descend, jnp.maximum(tried.ridge / 2, floor), chosen.ridge),
        sparsity=jnp.where(descend, chosen.sparsity, sparsity.at[0].set(0)),
        max_iter=jnp.where(following == _DONE, 0, chosen.max_iter),
    )
    revived = replace(state, factors=_revived(problem, state, trying.ridge, plan.start_seed))
    return (
        Search(best, chosen, loss, trying, following),
        select(descend, revived, best),
        following != _DONE,
    )


def _first_search(problem: Problem, state: State, ridge: Array) -> Search:
    ridge = jnp.where(problem.choose.ridge, 0, problem.settings.ridge).clip(ridge)
    steps = int(np.clip(_STAGE_WORK // problem.data.values.size, *_STAGE_ITER))
    first = problem.with_settings(
        ridge=ridge, sparsity=0, precision=_STAGE_PRECISION, max_iter=steps
    ).settings
    return Search(state, first, problem.unit, first, jnp.int32(_FIRST))


def _last_settings(problem: Problem, search: Search) -> Settings:
    given, chosen = problem.settings, search.chosen
    return given._replace(
        ridge=jnp.where(problem.choose.ridge, chosen.ridge, given.ridge),
        sparsity=jnp.where(problem.choose.sparsity, chosen.sparsity, given.sparsity),
    )


def _no_worse(problem: Problem, split: Split, state: State, best: State) -> State:
    """Go back to the tuned fit if a last stage that did not converge has drifted off."""
    score = compare(problem, split, state, best)
    drifted = (score.excess > _DRIFT * score.error) & ~state.converged
    drifted &= problem.choose.ridge & problem.choose.sparsity
    return replace(state, factors=select(drifted, best.factors, state.factors), inner=None)


def _walk(
    run: HostRunner, problem: Problem, split: Split, plan: Plan, state: State, ridge: Array
) -> Search:
    """Follow the path down from `ridge`, on the training entries."""
    train = training(problem, split)
    search, more = run(_first_search, problem, state, ridge), True
    while more:
        state = run.stage("tuning", replace(train, settings=search.trying), state, offer=False)
        search, state, flags = run(_review, problem, split, plan, search, state)
        more = run.any(flags)
    return search


def run_path(run: HostRunner, problem: Problem, plan: Plan) -> Outcome:
    """Follow the path on nine tenths of the entries, and finish on all of them."""
    kinked = problem.noise.kinked
    smooth = replace(problem, likelihood=Gaussian(problem.noise.given)) if kinked else problem
    split = run(draw_split, smooth, plan.split_seed, run.each(True))
    state = run(_first_state, training(smooth, split), plan.start_seed)
    ridge = run.each(problem.unit.dtype.type(_FIRST_RIDGE))
    if kinked:
        # A fit under a kinked loss is slow to move far, so least squares leads the way.
        ridge_only = replace(smooth, choose=smooth.choose._replace(sparsity=run.each(False)))
        led = _walk(run, ridge_only, split, plan, state, ridge)
        inner = led.best.inner._replace(dual=run(first_dual, problem))
        state, ridge = replace(led.best, inner=inner), led.chosen.ridge
    search = _walk(run, problem, split, plan, state, ridge)
    settings = run(_last_settings, smooth, search)
    state = run.stage("fitting", replace(problem, settings=settings), search.best)
    return Outcome(run(_no_worse, problem, split, state, search.best), settings, search.loss)
