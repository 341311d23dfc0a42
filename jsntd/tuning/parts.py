"""How many parts a CP model has: fit too many, and drop the cheapest again and again.

Prediction cannot answer this, as real data repays components for its misfit too. Those change no
slice by much, and they come in a long run of like gains.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.feasible import small
from jsntd.admm.likelihood import local_terms, off_zero
from jsntd.admm.problem import Problem
from jsntd.admm.state import State, Status
from jsntd.tensor import divide
from jsntd.tuning.holdout import compare, draw_split, training
from jsntd.tuning.runner import Runner
from jsntd.tuning.search import Plan, adaptive
from jsntd.tuning.spare import narrowed
from jsntd.tuning.start import first_fit, opening

LEAST_REACH = 0.1  # real spectra and profiles vary by a few percent
MISFIT_RUN = 3  # slight components; fewer, with only noise after them, are parts
_GAP = 10.0  # times every later gain
_BEYOND_NOISE = 1.5  # times the most that a component gains from noise
_WORSE = 2.0  # standard errors of the held-out loss
_FLOOR = 0.1  # of the mean, added to a rate for its variance
_EXACT = 1e3  # times the rounding error, in a relative residual; noise-free fits wander below it
_LOPSIDED = 1e4  # one slice's noise variance over another's, in their own units
_REFIT = {"ridge": 0.25, "sparsity": 0, "max_iter": 100, "precision": 0.02}


class Evidence(NamedTuple):
    """For each number of components from 1 on, against the closest fit with fewer.

    Attributes:
        losses, errors: the held-out score, and the standard error of its difference.
        gains: the gain on the other entries, over the most that noise would give.
        reaches: the relative change of the slices that change, in the mode where that is largest.
        harmful: whether the held-out score is clearly worse.
        lopsided: whether some slices seem far noisier than others, as do those of missing parts.
    """

    losses: np.ndarray
    errors: np.ndarray
    gains: np.ndarray
    reaches: np.ndarray
    harmful: np.ndarray
    lopsided: bool = False

    def calibrated(self) -> "Evidence":
        """With the gains over those of the components past the best prediction, if they are more.

        Noise whose size differs from entry to entry, as that of counts does, gives a component more
        than even noise can. Where slices are `lopsided`, the held-out score is too wild to tell.
        """
        past = self.gains[self.losses.argmin() + 1 :]
        if self.lopsided or len(past) < MISFIT_RUN:
            return self
        return self._replace(gains=self.gains / max(np.median(past), 1))

    def has_lost(self, narrower: "Evidence") -> bool:
        """Whether the first fit's overfitting has cost parts that a `narrower` one found."""
        parts = narrower.parts()
        shown = min(parts, int(narrower.losses.argmin()) + 1)
        worse = self.losses.min() > narrower.losses[max(parts - 2, 0)]
        return bool(worse or np.sum(self.gains > _BEYOND_NOISE) < shown - 1)

    def parts(self) -> int:
        """The last number that is beyond noise and is no misfit."""
        real = (self.gains > _BEYOND_NOISE) & ~self.harmful
        later = np.append(np.maximum.accumulate(self.gains[:0:-1])[::-1], np.inf)
        slight = real & (self.reaches <= LEAST_REACH)
        # What gains less than two components of misfit is not told from those, whatever it changes.
        clear = real & ((~slight & (slight.cumsum() < 2)) | (self.gains > _GAP * later.clip(1)))
        last = np.flatnonzero(clear).max(initial=0)
        rest = last + 1 + np.flatnonzero(real[last + 1 :])
        return 1 + int(last if len(rest) >= MISFIT_RUN else rest.max(initial=last))


def _reach(problem: Problem, more: State, fewer: State) -> Array:
    """The slices' relative changes at their readings, averaged by the size of those changes."""
    data, weight = problem.data, local_terms(problem, more).root ** 2
    new, old = (data.model(own.scaled_core, own.factors) for own in (more, fewer))
    weight /= problem.noise.variance(off_zero(problem, new, _FLOOR))
    changes, sizes = (data.by_slice(weight * a**2) for a in (new - old, new))
    shares = xp.sum(changes * divide(changes, changes + sizes), 1)
    return xp.sqrt(divide(shares, changes.sum(1)))


def _narrowed(problem: Problem, state: State, count: Array) -> State:
    """In a matrix, a spare component takes up the noise of one slice, and is then slow to go."""
    return narrowed(problem, state, count, shared=len(problem.rank) == 2)


def _fits(run: Runner, train: Problem, plan: Plan) -> Iterator[State]:
    """From the problem's rank down to 1, with the slices' noise that the first fit found."""
    state, top = first_fit(run, train, plan.start_seed, True), int(train.ranks[0])
    for count in range(top, 0, -1):
        own = replace(train, ranks=np.full_like(train.ranks, count)).with_settings(**_REFIT)  # type: ignore[arg-type]
        state = run.stage("rank", own, run(_narrowed, own, state, np.int32(min(count + 1, top))))
        if run.fetch(state.status) == Status.NON_FINITE:
            raise ValueError(f"no rank can be chosen: {Status.NON_FINITE.message}")
        yield run.fetch(small(state))


def _is_exact(fit: State) -> bool:
    return bool(fit.records[1, fit.iteration - 1] < _EXACT * np.finfo(fit.scale.dtype).eps)


def _is_lopsided(fit: State) -> bool:
    slices, seen = fit.inner.slices, fit.inner.row_weights > 0
    own = (variances[used] for variances, used in zip(slices.variances / slices.units**2, seen))
    return any(len(each) and each.max() > _LOPSIDED * each.min() for each in own)


def weigh_components(run: Runner, problem: Problem, plan: Plan) -> Evidence:
    """The evidence for each number of components up to the problem's own."""
    problem = opening(adaptive(problem))
    split = run(draw_split, problem, plan.split_seed, run.each(True))
    fits = list(_fits(run, training(problem, split), plan))[::-1]
    losses = [float(fit.records[0, fit.iteration - 1]) for fit in fits]
    edge = np.sqrt(run.fetch(problem.data.true_lengths())).sum() ** 2 / 2  # in nats
    rows = []
    for count, fit in enumerate(fits):
        before = int(np.argmin(losses[: max(count, 1)]))
        loss, excess, error = map(float, run.fetch(run(compare, problem, split, fit, fits[before])))
        gain = (losses[before] - losses[count]) / float(fit.inner.dispersion) / edge
        gain = 0.0 if _is_exact(fits[before]) else gain
        reach = float(run.fetch(run(_reach, problem, fit, fits[before])).max())
        own = (max(gain, 0), reach) if count else (np.inf, 1.0)
        rows.append((loss, error, *own, excess > _WORSE * error))
    return Evidence._make([*map(np.array, zip(*rows)), _is_lopsided(fits[-1])]).calibrated()
