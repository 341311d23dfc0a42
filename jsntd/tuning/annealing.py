"""The signed fit, with a ridge that follows how much it overfits.

Where the rank is high for the data, least squares fits the noise, its residuals understate that
noise, and so the priors shrink too little. The held-out loss shows by how much. As the fit improves
the ridge falls again, which spares the weak components that nonnegativity may yet make useful.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.feasible import small
from jsntd.admm.problem import Method, Problem
from jsntd.admm.state import State
from jsntd.pytrees import select
from jsntd.tuning.holdout import Split, overfitting
from jsntd.tuning.runner import Runner
from jsntd.tuning.start import find_scales

_STEPS, _MOST_ROUNDS = 3, 25  # the priors take about so many steps to answer a new ridge
# Each further round lets weak components fade, and the nonnegative fit is slow to grow them again.
_PROGRESS = 0.05  # of the held-out loss or of the ridge: less is not worth a round


class Signed(NamedTuple):
    """A signed fit to the training entries, and its ridge."""

    state: State
    ridge: Array


class _Schedule(NamedTuple):
    """The next round's ridge, the held-out loss before it, and the rounds left."""

    ridge: Array
    loss: Array
    left: Array


def _next_round(problem: Problem, split: Split, state: State, last: _Schedule) -> _Schedule:
    """Go on while the held-out loss falls or the ridge rises."""
    loss, ratio = overfitting(problem, split, state)
    ratio = ratio**2 if problem.noise.robust else ratio  # such a loss grows as the residual does
    aim = xp.minimum(Method.first_ridge + ratio - 1, problem.most_ridge)
    ridge = xp.minimum(xp.sqrt(last.ridge * aim), 2 * last.ridge)  # the loss lags behind it
    gains = (loss * (1 + _PROGRESS) < last.loss) | (ridge > (1 + _PROGRESS) * last.ridge)
    more = (last.left > 0) & gains
    return select(more, _Schedule(ridge, loss, last.left - 1), last._replace(left=0 * last.left))


def annealed(
    run: Runner, problem: Problem, split: Split, signed: Problem, state: State, wanted: Array
) -> Signed:
    """Go on from the signed fit `state`, and estimate its slices' noise.

    A trial for which no held-out entries are `wanted` takes no step.
    """
    # With the held-out entries among its residuals, an overfitted slice gains no weight.
    state, own = find_scales(run, problem, state), signed.settings
    judged = replace(problem, data=replace(problem.data, values=signed.data.values))

    def turn(carry: tuple[State, _Schedule]) -> tuple[tuple[State, _Schedule], Array]:
        state, now = carry
        stage = signed.with_settings(ridge=now.ridge, max_iter=_STEPS * now.left.clip(0, 1))
        state = run.stage("start", stage, state)
        now = run.fetch(run(_next_round, judged, split, small(state), now))
        return (state, now), now.left > 0

    first = _Schedule(own.ridge, own.ridge + np.inf, _MOST_ROUNDS * wanted.astype(np.int32))
    first = run.fetch(run(_next_round, judged, split, small(state), first))
    state, last = run.repeat(turn, (state, first))
    return Signed(find_scales(run, problem, state), last.ridge)
