"""The choice of rank: fit one that is too high, then prune its weakest components."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.shrinkage import rebased
from jsntd.admm.state import State, Status
from jsntd.data.inputs import as_labelled
from jsntd.data.labelled import Labelled
from jsntd.fitting import options
from jsntd.fitting.holdout import compare, draw_split, training
from jsntd.fitting.jobs import placed, prepare, single_runner
from jsntd.fitting.memory import memory_limit
from jsntd.fitting.mesh import flat_mesh
from jsntd.fitting.reports import progress_bar, warn
from jsntd.fitting.runner import Report
from jsntd.fitting.setup import Model
from jsntd.fitting.start import cleaned, find_subspaces, first_state
from jsntd.noise import Laplace
from jsntd.tensor import marginal, outer, stack

_FIRST_LIMIT, _LAST_LIMIT = 8, 32
_REFIT = {"signed": True, "rough": True, "ridge": 0.5, "max_iter": 8, "precision": 0.05}
_CLEARLY_WORSE = 4.0  # standard errors, at which pruning stops
_NO_WORSE = 2.0  # and within which the smaller rank is taken
_ROUNDING = 1e-7  # held-out losses closer than this share of the data's mean square are equal


@dataclass(frozen=True, eq=False)
class RankSelection:
    """What `select_rank` returns.

    Attributes:
        rank: the chosen rank.
        ranks: the ranks tried, from the highest down.
        scores: the held-out loss of each, divided by the least of them.
        errors: the standard error of each score's difference from the best one before it.
    """

    rank: tuple[int, ...]
    ranks: tuple[tuple[int, ...], ...]
    scores: np.ndarray
    errors: np.ndarray

    def __repr__(self) -> str:
        return f"RankSelection(rank={self.rank}, of {len(self.ranks)} tried)"


def _strengths(state: State) -> Array:
    """The energy of each component. Signed factors are orthogonal, so energies add."""
    squares = state.scaled_core**2 * outer([jnp.sum(a**2, 0) for a in state.factors])
    return stack([marginal(squares, mode) for mode in range(squares.ndim)])


def _pruned(state: State, keep: Array) -> State:
    """Zero columns take no part in a step, so a lower rank needs no new program."""
    kept = [row[:size] for row, size in zip(keep, state.scaled_core.shape)]
    factors = tuple(factor * row[None] for factor, row in zip(state.factors, kept))
    mask = jax.vmap(jnp.diag)(keep)
    inner = state.inner._replace(shrinkage=rebased(state.inner.shrinkage, mask, mask))
    return replace(state, scaled_core=state.scaled_core * outer(kept), factors=factors, inner=inner)


def _next_rank(rank: tuple[int, ...], strengths: np.ndarray) -> tuple[int, ...]:
    """Less its weakest component, or a twelfth of them where there are many."""
    lower = list(rank)
    for _ in range(max(1, sum(rank) // 12 - 1)):
        weakest = [row[r - 1] if r > 1 else np.inf for row, r in zip(strengths, lower)]
        lower[int(np.argmin(weakest))] -= 1
    return tuple(lower)


def _prune_from(
    source: Labelled,
    mask: Any,
    model: Model,
    seed: Any,
    limit: float,
    mesh: Any,
    report: Report | None,
) -> RankSelection:
    run = single_runner(mesh, report)
    job = placed(run, prepare(source, mask, model, seed, limit, mesh))
    problem, rank = job.problem, job.problem.rank
    split = run(draw_split, problem, job.plan.split_seed)
    train = training(problem, split)
    state = best = find_subspaces(run, train, run(first_state, train, job.plan.start_seed))
    if type(problem.noise) is Laplace:
        train = replace(train, data=run(cleaned, train.data, state))
    chosen, ties = rank, _ROUNDING * float(problem.mean_square)
    rows: list[tuple[tuple[int, ...], float, float]] = []
    while True:
        state = run.stage("rank", train.with_settings(**_REFIT), state)
        if run.fetch(state.status) == Status.NON_FINITE:
            raise ValueError(f"no rank can be chosen: {Status.NON_FINITE.message}")
        loss, excess, error = map(float, run.fetch(run(compare, problem, split, state, best)))
        if not rows or excess <= _NO_WORSE * error + ties:
            chosen = rank
        if not rows or excess <= 0:
            best = state
        rows.append((rank, loss, error))
        if max(rank) == 1 or (len(rows) > 1 and excess > _CLEARLY_WORSE * error + ties):
            break
        strengths = run.fetch(run(_strengths, state))
        place = np.argsort(np.argsort(-strengths, 1, kind="stable"), 1)
        rank = _next_rank(rank, -np.sort(-strengths, 1))
        state = run(_pruned, state, (place < np.array(rank)[:, None]).astype(strengths.dtype))
    ranks, losses, errors = zip(*rows)
    least = abs(min(losses)) or 1.0
    return RankSelection(chosen, ranks, np.array(losses) / least, np.array(errors) / least)


def choose_rank(
    source: Labelled,
    mask: Any,
    noise: Any,
    max_rank: Any,
    seed: Any,
    limit: float,
    mesh: Any,
    report: Report | None,
) -> RankSelection:
    """`select_rank` on data that is already `Labelled`."""
    shape = source.shape
    options.check_shape(shape)
    if np.ndim(max_rank) == 0:
        most = _FIRST_LIMIT if max_rank is None else options.check_count("max_rank", max_rank)
        top = tuple(min(length, most) for length in shape)
    else:
        top = options.check_rank(max_rank, shape, "max_rank")
    while True:
        found = _prune_from(source, mask, Model(top, noise), seed, limit, mesh, report)
        capped = [r == most < length for r, most, length in zip(found.rank, top, shape)]
        higher = tuple(
            min(2 * r, n, _LAST_LIMIT) if c else r for r, n, c in zip(top, shape, capped)
        )
        if max_rank is not None or higher == top:
            break
        top = higher
    if any(capped):
        warn(
            f"the chosen rank {found.rank} is at the limit of the search, {top}, so a higher one "
            "may fit better; call select_rank with a higher max_rank"
        )
    return found


def select_rank(
    data: Any,
    *,
    mask: Any = None,
    noise: Any = "gaussian",
    max_rank: Any = None,
    seed: Any = 0,
    progress: Any = None,
    mesh: Any = None,
    max_memory: float | None = None,
) -> RankSelection:
    """The least rank whose held-out loss is within two standard errors of the best.

    `max_rank` is one number or one per mode. Without it the search starts from 8, and doubles up
    to 32 in the modes that need it. The other arguments are `fit`'s.
    """
    limit = memory_limit(max_memory, on_device=True)
    with progress_bar(progress) as report:
        source = as_labelled(data)
        return choose_rank(source, mask, noise, max_rank, seed, limit, flat_mesh(mesh), report)
