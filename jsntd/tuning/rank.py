"""The choice of rank: fit one that is too high, then cut the components that matter least."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jsntd.admm.baseline import signal_ranks
from jsntd.admm.feasible import small, with_duals
from jsntd.admm.gauge import first_columns
from jsntd.admm.problem import Problem
from jsntd.admm.state import State, Status
from jsntd.pytrees import array
from jsntd.tuning.annealing import Signed, annealed
from jsntd.tuning.holdout import (
    Comparison,
    Split,
    compare,
    draw_split,
    effective_size,
    largest_gap,
    training,
)
from jsntd.tuning.runner import Runner
from jsntd.tuning.search import Plan, adaptive
from jsntd.tuning.start import first_fit, signed_problem

_REFIT = {"max_iter": 6, "precision": 0.05}
_LEAST_RIDGE = 0.5  # with less, components of pure noise would linger
_NO_WORSE = 2.0  # standard errors within which the smaller rank may be taken
_HARMLESS = 0.25  # of the tolerance, within which several modes are cut at once
_SLIGHT = 0.01  # of the loss, which no user would miss
_FEW = 8.0  # held-out entries' worth of loss, which chance can give
_BEYOND_NOISE = 1.5  # times the largest energy that noise gives a component
_ROUNDING = 1e-7  # held-out losses closer than this share of the signal's square are equal
_BOLDEST, _FINEST = 4, 12  # a cut takes between these fractions of a mode's components


class Path(NamedTuple):
    """The chosen rank, and for each rank tried its held-out score and that score's error."""

    rank: tuple[int, ...]
    ranks: tuple[tuple[int, ...], ...]
    scores: np.ndarray
    errors: np.ndarray


def _cut(
    problem: Problem, split: Split, state: State, ranks: Array, other: State
) -> tuple[State, Comparison]:
    """`state` with only its strongest components, scored against `other`.

    Signed factors are sorted by strength, and a lower rank needs no new program.
    """
    state = first_columns(problem, state, ranks)
    return state, compare(problem, split, state, other)


class Pruner:
    """Cuts, refits and scores signed fits on one split."""

    def __init__(self, run: Runner, problem: Problem, plan: Plan) -> None:
        self.run, self.problem = run, adaptive(problem)
        self.split = run(draw_split, self.problem, plan.split_seed, run.each(True))
        train = training(self.problem, self.split)
        state = first_fit(run, train, plan.start_seed, True)
        signed = signed_problem(run, train, state)
        self.first, self.ridge = annealed(
            run, self.problem, self.split, signed, state, run.each(True)
        )
        self.train = signed.with_settings(ridge=self.ridge.clip(_LEAST_RIDGE), **_REFIT)
        self.held = float(
            run.fetch(run(effective_size, self.problem, self.split, small(self.first)))
        )
        self.ties = _ROUNDING * float(self.first.inner.slices.level) ** 2

    def score(
        self, state: State, ranks: np.ndarray, other: State
    ) -> tuple[State, float, float, float]:
        """The cut state, its loss, its excess over `other` less rounding, and the error of that."""
        state, score = self.run(_cut, self.problem, self.split, state, ranks, other)
        loss, excess, error = map(float, jax.device_get(score))
        return state, loss, excess - self.ties, error

    def refit(self, state: State, ranks: np.ndarray) -> State:
        state = with_duals(self.score(state, ranks, state)[0], self.first)
        state = self.run.stage("rank", replace(self.train, ranks=array(ranks, np.int32)), state)
        if jax.device_get(state.status) == Status.NON_FINITE:
            raise ValueError(f"no rank can be chosen: {Status.NON_FINITE.message}")
        return small(state)

    def lower(self, state: State, ranks: np.ndarray) -> np.ndarray:
        """The ranks after every cut that is harmless or, if none is, after the cheapest."""
        strides, harm, harmless = np.zeros_like(ranks), np.full(len(ranks), np.inf), ranks < 0
        for mode in np.flatnonzero(ranks > 1):
            own, stride = np.arange(len(ranks)) == mode, max(1, ranks[mode] // _BOLDEST)
            while True:
                _, loss, excess, error = self.score(
                    state, (ranks - own * stride).astype(np.int32), state
                )
                harmless[mode] = excess <= self.tolerance(loss, error) * _HARMLESS
                if harmless[mode] or stride <= max(1, ranks[mode] // _FINEST):
                    break
                stride //= 2
            strides[mode], harm[mode] = stride, excess / stride
        return ranks - strides * (harmless | (np.arange(len(ranks)) == harm.argmin()))

    def rehearse(self) -> None:
        """Call the programs that only the path needs."""
        self.run(largest_gap, self.problem, self.split, small(self.first), small(self.first))
        self.score(small(self.first), self.ranks(), small(self.first))

    def saturated(self) -> np.ndarray:
        """The modes whose weakest component is still far stronger than noise could make it."""
        covariance = jax.device_get(self.first.inner.shrinkage.covariance)
        ranks, lengths = self.ranks(), np.asarray(self.problem.data.true_lengths())
        variance = covariance[np.arange(len(ranks)), ranks - 1, ranks - 1]
        edge = (np.sqrt(lengths) + np.sqrt(ranks.prod() / ranks)) ** 2
        return (variance > 0) & (variance * edge * _BEYOND_NOISE < 1)

    def last_quarter(self) -> np.ndarray:
        """For each mode, the share by which the loss grows without its weakest quarter."""
        ranks = self.ranks()
        whole = self.refit(small(self.first), ranks)
        cuts = (ranks - np.diag(ranks // _BOLDEST)).astype(np.int32)
        scores = (self.score(self.refit(whole, cut), cut, whole) for cut in cuts)
        return np.array([excess / (abs(loss - excess) or 1) for _, loss, excess, _ in scores])

    def ranks(self) -> np.ndarray:
        """The signal's columns before any cut."""
        carrier = self.run.fetch(self.first.inner.slices.carrier)
        return np.asarray(signal_ranks(self.problem, carrier))

    def tolerance(self, loss: float, error: float, lone: float = 0) -> float:
        """The excess at which a smaller rank is still taken.

        On real data each further component gains less than the error of the comparison, but
        together they gain much. So the error alone decides only where few entries are held out,
        or a few make up the loss. Fits that differ by under half an entry's loss are the same, and
        what one `lone` entry gives to the excess is chance too.
        """
        worth = abs(loss) / max(self.held, 1)
        return min(max(_NO_WORSE * error, worth / 2), abs(loss) * _SLIGHT + _FEW * worth + lone)

    def path(self) -> tuple[Path, Signed]:
        """Drop components while that does no harm. Returns also the fit at the chosen rank."""
        state = best = small(self.first)
        ranks, lengths = self.ranks(), np.asarray(self.problem.data.true_lengths())
        lent = int((ranks < self.problem.ranks).any())
        rows: list[tuple[tuple[int, ...], float, float]] = []
        while True:
            state = self.refit(state, ranks)
            _, loss, excess, error = self.score(state, ranks, best)
            rank, allowed = (
                tuple(np.minimum(ranks + lent, lengths).tolist()),
                self.tolerance(
                    loss,
                    error,
                    float(
                        self.run.fetch(self.run(largest_gap, self.problem, self.split, state, best))
                    ),
                ),
            )
            if not rows or excess <= allowed:
                chosen, kept = rank, Signed(state, self.ridge)
            if not rows or excess <= 0:
                best = state
            rows.append((rank, loss, error))
            if ranks.max() == 1:
                break
            # The path may pass a hump, so rank one always has its turn.
            hopeless = len(rows) > 1 and excess > max(_NO_WORSE * error, 2 * allowed)
            ranks = np.ones_like(ranks) if hopeless else self.lower(state, ranks).astype(np.int32)
        tried, losses, errors = zip(*rows)
        least = abs(min(losses)) or 1.0
        return Path(chosen, tried, np.array(losses) / least, np.array(errors) / least), kept
