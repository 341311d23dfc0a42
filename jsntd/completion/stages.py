"""The order of the work, and how much of it goes into the Tucker model."""

import contextlib
from collections import deque
from dataclasses import replace

import numpy as np

from jsntd.completion.estimates import Filled
from jsntd.completion.fillers.tucker import BriefTucker, Request, TunedTucker
from jsntd.completion.filling import MODEL, Filling, Posterior
from jsntd.completion.learning import Score
from jsntd.completion.mixture import Mixture
from jsntd.completion.protocol import Data, Setting
from jsntd.fitting.reports import Interrupted
from jsntd.fitting.result import Result
from jsntd.fitting.warning import deferred_warnings
from jsntd.noise.choice import has_gross_errors
from jsntd.running.programs import jit_is_off

_REHEARSED = 100_000  # entries; with more, the work on the host would cost what it saves
_seen = deque[object](maxlen=8)  # the kinds of data whose programs are still there
_LAST = slice(-1, None)  # a tuned model is dear, so only one fold tries it
_RULING = 0.8  # the brief model's mean weight, from which on a tuned one is worth its time


def _with_tuned(filling: Filling) -> Mixture:
    """The mixture or, if that is mostly the tuned model and not clearly better, the model alone.

    On a low-rank tensor its own error is far below the noise, and so below that of learned weights.
    """
    if (mixed := filling.mix()).shares[MODEL] < 0.5:
        return mixed
    alone = filling.mix(only=MODEL)
    return mixed if filling.score(mixed).beats(filling.score(alone)) else alone


def _steered(filling: Filling, request: Request) -> tuple[Result, Mixture]:
    """With the model that `fit` would make."""
    tuned = TunedTucker(filling.setting, request)
    filling.judge(most_folds=1)
    if not request.trial.model.updates.chooses:  # `Paper` holds nothing out, so cannot be judged
        return tuned.fit(None).result, filling.mix()
    filling.add(tuned)
    return tuned.fit(None).result, _with_tuned(filling)


def _grown(filling: Filling, request: Request, brief: BriefTucker) -> tuple[BriefTucker, Mixture]:
    """Double the brief model's rank while it is the best filler and the filling gains."""
    mixed = filling.mix()
    while mixed.design.reference == MODEL and mixed.shares[MODEL] <= _RULING:
        if (larger := brief.doubled(request)) is None:
            break
        before = filling.score(mixed)
        filling.add(larger)
        if not filling.score(tried := filling.mix()).beats(before):
            filling.add(brief)
            break
        brief, mixed = larger, tried
    return brief, mixed


def _unsteered(filling: Filling, request: Request, brief: BriefTucker) -> tuple[Result, Mixture]:
    """With a brief model, or with a tuned one if that rules or least squares is of no use."""
    filling.judge()
    brief, mixed = _grown(filling, request, brief)
    score = filling.score(mixed)
    # Beside the small errors of many exact zeros, as of rain, any other would seem gross.
    nonzero = filling.held_values() != 0
    errors = (score.errors / score.sizes)[nonzero]
    gross = not brief.job.problem.noise.discrete and nonzero.any() and has_gross_errors(errors)
    if mixed.shares[MODEL] > _RULING or gross:
        last = filling.folds[-1]
        sizes = score.sizes[-len(last.readings) :]
        before = Score(last.readings - last.rows.fills[MODEL], sizes, last.worth)
        with deferred_warnings():
            filling.add(tuned := TunedTucker(filling.setting, request), _LAST)
        after = before._replace(errors=last.readings - last.rows.fills[MODEL])
        if after.beats(before):  # else the brief model's errors can stand in for its own
            filling.keep_last_fold()
        if after.matches(before):
            return tuned.fit(None).result, _with_tuned(filling)
        filling.add(brief, _LAST)
    filling.settle(MODEL)
    return brief.model, mixed


def _rehearse(filling: Filling) -> None:
    """Go through one fold on ones, so that the programs compile while the first of them run."""
    devices, data, period = filling.setting.devices, filling.data, filling.copier.period
    kind = devices.shape, filling.setting.axes, period > 1
    if devices.mesh or jit_is_off() or data.values.size > _REHEARSED or kind in _seen:
        return
    _seen.append(kind)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        dry = Filling(
            replace(filling.setting, devices=replace(devices, dry=True)), data, period=period
        )
        dry.judge(most_folds=1)
        dry.mix()


def fill(
    setting: Setting, data: Data, request: Request, level: float
) -> tuple[Result, Filled, Posterior]:
    """The Tucker model, the filling, and what that learned."""
    if request.steered:
        request.check()
        model, mixed = _steered(filling := Filling(setting, data), request)
    else:
        brief = BriefTucker(setting, request)
        try:
            _rehearse(filling := Filling(setting, data, {MODEL: brief}))
            model, mixed = _unsteered(filling, request, brief)
        except KeyboardInterrupt as stop:
            if not isinstance(stop, Interrupted):
                brief.hand_over()
            raise
        del brief
    try:
        return model, *filling.finish(mixed, level)
    except KeyboardInterrupt:
        raise Interrupted(model) from None
