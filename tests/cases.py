"""Small problems with a known truth. Few shapes are used, as each one costs a compilation."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import jsntd
from jsntd.admm.state import restarted
from jsntd.fitting.pure import as_in_fit
from jsntd.running.runner import HostRunner
from jsntd.tuning.stages import run_start

SMALL, SMALL_RANK = (12, 10, 8), (2, 2, 2)
MID, MID_RANK = (36, 32, 30), (3, 3, 3)


class Case(NamedTuple):
    y: np.ndarray
    truth: np.ndarray
    core: np.ndarray
    factors: list


def product(core, factors):
    """The Tucker tensor by one einsum, in float64."""
    order = np.ndim(core)
    terms = [part for k, a in enumerate(factors) for part in (np.asarray(a, float), [order + k, k])]
    return np.einsum(
        np.asarray(core, float), range(order), *terms, range(order, 2 * order), optimize=True
    )


def kron(matrices):
    return reduce(np.kron, matrices)


def draw(
    seed=0, shape=SMALL, rank=SMALL_RANK, noise="gaussian", level=0.02, ratio=0.7, density=0.5
):
    """`level` is the noise scale or, for counts, the mean rate."""
    rng = np.random.default_rng(seed)
    core = rng.random(rank) ** 2 + 0.05
    factors = [
        (0.2 + 0.8 * rng.random((n, r))) * (rng.random((n, r)) < density)
        for n, r in zip(shape, rank)
    ]
    truth = product(core, factors)
    if noise == "poisson":
        core, truth = core * level / truth.mean(), truth * level / truth.mean()
        y = rng.poisson(truth).astype(float)
    else:
        y = truth + (rng.normal if noise == "gaussian" else rng.laplace)(0, level, shape)
    return Case(np.where(rng.random(shape) < ratio, y, np.nan), truth, core, factors)


def mid(seed=0, **options):
    return draw(seed, MID, MID_RANK, **{"ratio": 0.4, "density": 0.35, **options})


def entries_of(y, part=slice(None)):
    index = np.argwhere(~np.isnan(y))[part]
    return jsntd.Entries(index, y[tuple(index.T)], y.shape)


def start_of(problem):
    """`init_state` by the stages of `fit`, which compile in a fifth of the time."""
    run = HostRunner(effort="quick", on_host=True)
    return restarted(run_start(run, as_in_fit(problem), np.uint32(0)))


def distance(found, wanted):
    return np.linalg.norm(np.asarray(found, float) - wanted) / np.linalg.norm(wanted)


def error(result, case):
    return distance(product(result.core, result.factors), case.truth)


def floor(case, scale):
    """The Cramer-Rao error under additive noise: scale^2 per free parameter, over the ratio."""
    free = case.core.size + sum(np.count_nonzero(a) - a.shape[1] for a in case.factors)
    return scale * np.sqrt(free / np.mean(~np.isnan(case.y))) / np.linalg.norm(case.truth)


def support_f1(found, wanted):
    scores = []
    for a, b in zip(found, wanted):
        i, j = linear_sum_assignment(-(a.T @ (b / np.linalg.norm(b, axis=0))))
        got, want = a[:, i] != 0, b[:, j] != 0
        scores.append(2 * (got & want).sum() / (got.sum() + want.sum()))
    return np.mean(scores)


def feasible(result):
    return all(np.isfinite(a).all() and (a >= 0).all() for a in (result.core, *result.factors))


def planted(seed=0, shape=(16, 15, 14), rank=3, level=0.02, ratio=0.7, density=0.5):
    """A CP model whose weights are all 1."""
    rng, core = np.random.default_rng(seed), np.zeros((rank,) * len(shape))
    core[(np.arange(rank),) * len(shape)] = 1
    factors = [rng.uniform(0.2, 1, (n, rank)) * (rng.random((n, rank)) < density) for n in shape]
    truth = product(core, factors)
    y = truth + rng.normal(0, level, shape)
    return Case(np.where(rng.random(shape) < ratio, y, np.nan), truth, core, factors)


def cosines(wanted, found):
    """Of each wanted column with the found one that it is paired with."""
    wanted, found = (a / np.linalg.norm(a, axis=0).clip(1e-30) for a in (wanted, found))
    alike = np.abs(wanted.T @ found)
    return alike[linear_sum_assignment(-alike)]
