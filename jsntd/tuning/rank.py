"""The choice of rank: fit one that is too high, then prune its weakest components."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.problem import Problem
from jsntd.admm.state import State, Status
from jsntd.tensor import marginal, outer, stack
from jsntd.tuning.holdout import compare, draw_split, training
from jsntd.tuning.runner import Runner
from jsntd.tuning.search import Plan
from jsntd.tuning.start import cleaned, find_subspaces, first_state

_REFIT = {"signed": True, "rough": True, "ridge": 0.5, "max_iter": 8, "precision": 0.05}
_CLEARLY_WORSE = 4.0  # standard errors, at which pruning stops
_NO_WORSE = 2.0  # and within which the smaller rank is taken
_ROUNDING = 1e-7  # held-out losses closer than this share of the data's mean square are equal


class Path(NamedTuple):
    """The chosen rank, and for each rank tried its held-out score and that score's error."""

    rank: tuple[int, ...]
    ranks: tuple[tuple[int, ...], ...]
    scores: np.ndarray
    errors: np.ndarray


def _strengths(state: State) -> Array:
    """The energy of each component. Signed factors are orthogonal, so energies add."""
    squares = state.scaled_core**2 * outer([jnp.sum(a**2, 0) for a in state.factors])
    return stack([marginal(squares, mode) for mode in range(squares.ndim)])


def _pruned(state: State, keep: Array) -> State:
    """Zero columns take no part in a step, so a lower rank needs no new program."""
    kept = [row[:size] for row, size in zip(keep, state.scaled_core.shape)]
    factors = tuple(factor * row[None] for factor, row in zip(state.factors, kept))
    mask = jax.vmap(jnp.diag)(keep)
    inner = state.inner._replace(shrinkage=state.inner.shrinkage.rebased(mask, mask))
    return replace(state, scaled_core=state.scaled_core * outer(kept), factors=factors, inner=inner)


def _next_rank(rank: tuple[int, ...], strengths: np.ndarray) -> tuple[int, ...]:
    """Less its weakest component, or a twelfth of them where there are many."""
    lower = list(rank)
    for _ in range(max(1, sum(rank) // 12 - 1)):
        weakest = [row[r - 1] if r > 1 else np.inf for row, r in zip(strengths, lower)]
        lower[int(np.argmin(weakest))] -= 1
    return tuple(lower)


def prune(run: Runner, problem: Problem, plan: Plan) -> Path:
    """Fit signed blocks at the problem's rank, then drop components while that does no harm."""
    rank, split = problem.rank, run(draw_split, problem, plan.split_seed, run.each(True))
    train = training(problem, split)
    state = best = find_subspaces(run, train, run(first_state, train, plan.start_seed))
    if problem.noise.robust:
        train = replace(train, data=run(cleaned, train.data, state))
    chosen, ties = rank, _ROUNDING * float(problem.mean_square)
    rows: list[tuple[tuple[int, ...], float, float]] = []
    while True:
        state = run.stage("rank", train.with_settings(**_REFIT), state)
        if jax.device_get(state.status) == Status.NON_FINITE:
            raise ValueError(f"no rank can be chosen: {Status.NON_FINITE.message}")
        loss, excess, error = map(float, jax.device_get(run(compare, problem, split, state, best)))
        if not rows or excess <= _NO_WORSE * error + ties:
            chosen = rank
        if not rows or excess <= 0:
            best = state
        rows.append((rank, loss, error))
        if max(rank) == 1 or (len(rows) > 1 and excess > _CLEARLY_WORSE * error + ties):
            break
        strengths = jax.device_get(run(_strengths, state))
        place = np.argsort(np.argsort(-strengths, 1, kind="stable"), 1)
        rank = _next_rank(rank, -np.sort(-strengths, 1))
        state = run(_pruned, state, (place < np.array(rank)[:, None]).astype(strengths.dtype))
    ranks, losses, errors = zip(*rows)
    least = abs(min(losses)) or 1.0
    return Path(chosen, ranks, np.array(losses) / least, np.array(errors) / least)
