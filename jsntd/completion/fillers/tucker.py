"""The Tucker model as a filler: a brief fit at a small rank, or all that `fit` does."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd.admm.state import State
from jsntd.completion.field.transform import each_mode
from jsntd.completion.fillers.held import HeldTucker
from jsntd.completion.protocol import Fill, Filler, Held, Setting, View
from jsntd.fitting import options
from jsntd.fitting.fit import Fitted, fit_trial, hand_over
from jsntd.fitting.jobs import Job, Trial, prepare
from jsntd.fitting.likelihood import check_choosable, first_noise
from jsntd.fitting.restarts import starts
from jsntd.fitting.result import Result
from jsntd.running.mesh import Place
from jsntd.running.runner import HostRunner
from jsntd.tuning.brief import feasible_fit, signed_fit
from jsntd.tuning.search import Outcome, brief_outcome
from jsntd.tuning.start import first_state

_FIRST_RANK, _LAST_RANK = 8, 32
_CORE_MODES = 4  # a core has at most the rank to this power entries
_LARGEST_CORE = 2**15
_COLUMNS_PER_RANK = 3  # of a matrix: at a higher rank, a row with gaps would be fitted exactly


class Request(NamedTuple):
    """What the user asks of the model. It is `steered` by anything but a rank and a noise."""

    trial: Trial
    place: Place
    restarts: int
    steered: bool

    def check(self) -> None:
        """Refuse now what the full fit would refuse later."""
        trial = self.trial
        trial.check_rank()
        if options.is_auto(trial.model.noise):
            check_choosable(trial, self.place)
            trial = trial.with_noise(first_noise(trial))
        cheapest = trial.at_rank(1) if options.is_auto(trial.model.rank) else trial
        starts(prepare(cheapest, self.place), self.restarts)


def _standardised(core: Array, factors: tuple[Array, ...], centre: Array, unit: Array) -> Array:
    return (each_mode(core, factors) - centre) / unit


def _fill(setting: Setting, model: Result) -> Fill:
    """The model's tensor, which is formed in units of its core so that float32 holds it."""
    size, variables = float(np.abs(model.core).max()) or 1.0, setting.variables
    core, centre, unit = (
        (own / size).astype(np.float32) for own in (model.core, variables.centre, variables.unit)
    )
    factors = tuple(matrix.astype(np.float32) for matrix in model.matrices)
    if len(setting.shape) < core.ndim:  # a vector is fitted as a matrix of one column
        core, factors = core @ factors[1][0], factors[:1]
    return Fill(
        setting.devices.run(_standardised, core, factors, centre, unit),
        partial(HeldTucker.later, model),
    )


def _rank_up_to(most: int, shape: tuple[int, ...]) -> list[int]:
    most = min(most, int(min(most**_CORE_MODES, _LARGEST_CORE) ** (1 / len(shape)) + 1e-9))
    if len(shape) == 2:
        most = max(min(most, min(shape) // _COLUMNS_PER_RANK), 1)
    return [min(most, length, math.prod(shape) // length) for length in shape]


class BriefTucker(Filler):
    """Some twenty steps of `admm_step`. It fills with the signed fit, which suits signed data too.

    Attributes:
        model: after a call on all readings, the sparse nonnegative fit.
    """

    model: Result

    def __init__(self, setting: Setting, request: Request, most: int = _FIRST_RANK) -> None:
        """Starts to compile in the background."""
        trial = request.trial
        if options.is_auto(trial.model.noise):
            trial = trial.with_noise(first_noise(trial))
        if options.is_auto(trial.model.rank):
            trial = trial.at_rank(_rank_up_to(most, trial.source.shape))
        self.setting, self.most = setting, most
        self.job = prepare(trial, request.place).holding(np.zeros(trial.source.shape, bool))
        self.state: State | None = None
        # So few steps repay no thorough compilation, and the rest of the programs none at all.
        self.loop = request.place.runner(setting.devices.report)
        self.loop.effort = self.job.room.effort
        self.once = replace(self.loop, effort="quick")
        self.loop.on_host = self.job.runs_on_host
        self.once = replace(self.once, on_host=self.loop.on_host)
        self.loop.rehearse(self._rehearse)
        if self.loop.on_host:
            problem = self.job.problem
            self.loop.begin_step(problem, self.loop(first_state, problem, self.job.plan.start_seed))

    def doubled(self, request: Request) -> "BriefTucker | None":
        """The same at twice the rank, unless that is given or can grow no further."""
        trial, most = request.trial, min(2 * self.most, _LAST_RANK)
        ranks = [_rank_up_to(own, trial.source.shape) for own in (self.most, most)]
        if not options.is_auto(trial.model.rank) or ranks[0] == ranks[1]:
            return None
        return BriefTucker(self.setting, request, most)

    def _rehearse(self, dry: HostRunner) -> None:
        runners, problem = (dry, replace(dry, effort="quick")), self.job.problem
        feasible_fit(*runners, problem, signed_fit(*runners, problem, self.job.plan.start_seed))

    def _placed(self, held: np.ndarray | None) -> Job:
        job = self.job if held is None else self.job.holding(held)
        job = job.placed(run := replace(self.loop))  # on a mesh, that tells the runner the layout
        self.loop, self.once = replace(run, effort=self.loop.effort), replace(run, effort="quick")
        return job

    def _result(self, outcome: Outcome) -> Result:
        return self.job.result(self.loop.fetch(brief_outcome(self.job.problem, outcome)))

    def __call__(self, view: View, held: Held | None) -> Fill:
        job = self._placed(held and held.marks)
        runners = self.loop, self.once
        if held is not None or self.state is None:
            self.state = signed = signed_fit(*runners, job.problem, job.plan.start_seed)
        if held is None:
            signed, problem, state = feasible_fit(*runners, job.problem, self.state)
            self.model = self._result(Outcome(state, problem.settings, None))
        return _fill(self.setting, self._result(Outcome(signed, job.problem.settings, None)))

    def hand_over(self) -> None:
        """Raise `Interrupted` with the model so far, if there is one."""
        job = self._placed(None)
        hand_over(self.once, job, self.loop.last)


@dataclass
class TunedTucker(Filler):
    """The fit that `fit` would make, tuned on the held-out readings of the first call."""

    setting: Setting
    request: Request
    fitted: Fitted | None = None

    def fit(self, held: np.ndarray | None) -> Fitted:
        if self.fitted is None:
            (trial, place, restarts, _), report = self.request, self.setting.devices.report
            self.fitted = fit_trial(replace(trial, held=held), place, report, restarts, scored=True)
        return self.fitted

    def __call__(self, view: View, held: Held | None) -> Fill:
        fitted = self.fit(held and held.marks)
        return _fill(self.setting, fitted.result if held is None else fitted.trained)
