"""A fit of a matrix as each mode's rows see it, and what is decided from that alone."""

from typing import NamedTuple

from jax import Array

from jsntd import xp
from jsntd.admm.likelihood import split_likelihood
from jsntd.admm.problem import Problem
from jsntd.admm.state import State
from jsntd.constraints.system import RowSystem
from jsntd.data.observations import scatter_uniform
from jsntd.tensor import Factors, cholesky, divide, einsum, gram, solve_definite, take
from jsntd.tuning.coding import PRICE, Rows, coded, codes_of, sparsest
from jsntd.tuning.misfit import Tolerance, squares_of, tolerance_of

_MOST_ROWS, _ROW_BUDGET = 2048, 2**19  # in a sample; the second is of rows times rank squared
_SHARPEST = 1e5  # a row's signal over its tolerance: float32 could not judge a closer fit


class View(NamedTuple):
    """One factor, the equations of its rows, and their sums of squared standardised residuals."""

    factor: Array
    system: RowSystem
    squares: Array


class Sample(NamedTuple):
    """Some of a mode's rows and how many each stands for; every row's tolerance and signal."""

    places: Array
    copies: Array
    tolerances: Array
    strong: Array


def pair_of(problem: Problem, state: State) -> Factors:
    """Two factors whose product is the fit."""
    core, (first, second) = state.scaled_core, state.factors
    return einsum("ia,ab->ib", first, core) if problem.core.mixes else first * core[None], second


def views_of(problem: Problem, judge: State, state: State) -> tuple[tuple[View, ...], Tolerance]:
    """Those of `state`, under the likelihood's quadratic at the fit `judge`."""
    return (_views_in_jax if problem.noise.multiplier else _views)(problem, judge, state)


def _views(problem: Problem, judge: State, state: State) -> tuple[tuple[View, ...], Tolerance]:
    target, pair = split_likelihood(problem, judge)[0], pair_of(problem, state)
    squares, ones = squares_of(problem, target, pair)[1], xp.ones_like(pair[0][0])
    views = (
        View(factor, target.rows(ones, pair, mode)[0], squares[mode, : len(factor)])
        for mode, factor in enumerate(pair)
    )
    return tuple(views), tolerance_of(problem, target, pair)


_views_in_jax = xp.in_jax(_views)  # the quadratic of a user's loss takes autodiff


def _strengths(view: View) -> Array:
    """Each row's sum of squares in the fit."""
    return xp.sum(view.factor.T * view.system.times(view.factor.T), 0)


def _sample(view: View, tolerances: Array, rank: Array) -> Sample:
    """Priority sampling of the rows that have any signal. Those of rare parts are likelier."""
    factor, length, strengths = view.factor, len(view.factor), _strengths(view)
    tolerances = xp.maximum(tolerances[:length], strengths / _SHARPEST)
    strong = strengths > 2 * PRICE * tolerances
    unit = divide(factor, xp.where(strong, xp.linalg.norm(factor, axis=1), 0)[:, None])
    leverage = xp.sum(unit * solve_definite(gram(unit)[None], unit), 1)
    sizes = xp.where(strong, 1 + divide(leverage * strong.sum(dtype=unit.dtype), leverage.sum()), 0)
    drawn = scatter_uniform(xp.uint32(1), [xp.arange(length, dtype=xp.int32)], unit.dtype)
    priority = xp.append(sizes / drawn, 0 * sizes[:1])
    order = xp.argsort(-priority, stable=True)
    count = xp.minimum(_ROW_BUDGET // rank**2, min(_MOST_ROWS, length))
    cut, places = priority[order[count]], order[: min(_MOST_ROWS, length)]
    copies = xp.maximum(divide(cut + 0 * sizes[places], sizes[places]), 1)
    return Sample(places, xp.where(priority[places] > cut, copies, 0), tolerances, strong)


def samples_of(views: tuple[View, ...], tolerance: Tolerance, rank: Array) -> tuple[Sample, ...]:
    """The rows on which every basis is judged."""
    each = tolerance.dispersion * tolerance.misfit[:, None]
    return tuple(_sample(view, own, rank) for view, own in zip(views, each))


def _rows(view: View, sample: Sample, rank: Array) -> Rows:
    kept, used = xp.trimmed(xp.sum(sample.copies > 0).clip(1)), xp.trimmed(rank)
    system, fitted = view.system.of_rows(places := sample.places[kept]), take(view.factor, places)
    slopes = (system.right - system.times(fitted.T)).T[:, used]
    grams, fitted = system.grams().transpose(2, 0, 1)[:, used, used], fitted[:, used]
    centres = fitted + solve_definite(grams, slopes)
    grams = grams / take(sample.tolerances, places)[:, None, None]
    return Rows(grams, centres, fitted, sample.copies[kept])


def cost_of(views: tuple[View, ...], samples: tuple[Sample, ...], rank: Array) -> Array:
    """The penalised objective of both factors' sparsest rows in this basis.

    A constant column is one number, and costs only what it strays from that. What rows with no
    signal have taken off the residuals is no gain.
    """
    costs = []
    for view, sample in zip(views, samples):
        rows = _rows(view, sample, rank)
        found = coded(rows, xp.eye(rows.fitted.shape[1], dtype=rows.fitted.dtype), rows.fitted)
        gaps, copies = rows.centres - rows.fitted, rows.copies[:, None]
        within = xp.sum(copies * gaps * xp.sum(rows.grams * gaps[:, None], 2))
        whole = xp.sum(sample.copies * take(view.squares / sample.tolerances, sample.places))
        whole += xp.where(sample.strong, 0, _strengths(view) / sample.tolerances).sum()
        weights = copies * xp.diagonal(rows.grams, 0, 1, 2)
        mean = divide(xp.sum(weights * found.codes, 0), weights.sum(0))
        strays = xp.sum(weights * (found.codes - mean[None]) ** 2, 0) / 2
        saved = (PRICE * xp.where(found.codes > 0, copies, 0).sum(0) - strays).clip(0)
        costs.append(found.cost + (whole - within) / 4 - saved.sum())
    return costs[0] + costs[1]


def sparser_pair(
    views: tuple[View, ...], sample: Sample, rank: Array, mode: int
) -> tuple[Factors, Array]:
    """The factors in the basis that suits one mode's rows best, and the nats that this saves."""
    view, rows = views[mode], _rows(views[mode], sample, rank)
    usual = einsum("i,iab->ab", divide(rows.copies, xp.trace(rows.grams, 0, 1, 2)), rows.grams)
    old, new = sparsest(rows, cholesky(usual), xp.arange(len(usual), dtype=xp.int32) < rank)
    length, room = view.factor.shape
    atoms, used = xp.pad(new.atoms, (0, room - len(usual))), xp.trimmed(rank)

    def code(places: Array) -> Array:
        system, own = view.system.of_rows(places), atoms[:, used]
        grams = einsum("ak,abi,bl->kli", own, system.grams(), own)
        right = einsum("ak,ai->ki", own, system.right)
        scale = take(sample.tolerances, places)
        codes = codes_of(grams / scale[None, None], right / scale[None], 0 * right.T)
        return xp.pad(codes, ((0, 0), (0, room - len(right))))

    size = min(_MOST_ROWS, length)
    chunks = xp.arange(-(-length // size) * size, dtype=xp.int32).clip(max=length - 1)
    codes = xp.one_by_one(code, chunks.reshape(-1, size)).reshape(-1, room)[:length]
    parts = einsum("ja,ak->jk", views[1 - mode].factor, atoms)
    return (parts, codes) if mode else (codes, parts), old.cost - new.cost
