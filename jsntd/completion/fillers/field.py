"""The Gaussian field as a filler: rounds of learning, then a solve that runs until it is done."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd.completion.field import kriging, model, spectrum
from jsntd.completion.field.grid import Scaling, make_grid, off_grid, onto_grid
from jsntd.completion.fillers.held import (
    FINAL,
    JUDGING,
    LEARNING,
    HeldField,
    Learned,
    stopping_rule,
)
from jsntd.completion.protocol import Fill, Filler, Held, Setting, View
from jsntd.fitting.warning import ConvergenceWarning, warn

_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 16  # in a fold
_LAST_ROUNDS = 3  # more, on all readings
_GAIN = 0.01  # of the held-out error, which two more rounds must bring
_THIN = 2.5  # readings for each entry of a mode's covariance, below which it may keep cosines


class Posterior(NamedTuple):
    """The field's parameters."""

    model: model.Model
    scaling: Scaling


class _Progress(NamedTuple):
    """The model, the probe's squared error, and the data's error at the held-out readings."""

    posterior: Posterior
    error: float
    rounds: int
    miss: float = np.inf


class Field(Filler):
    """A field in which a mode with few readings for its length keeps cosines.

    Attributes:
        residuals: of the last call, at the readings.
        solutions: the data's and the probe's last ones, from which the next solves start.
        work: the steps of conjugate gradients so far, times the grid's entries.
        thin: the modes that keep cosines, though they have more fibres than slices.
    """

    median = True
    learned: Learned

    def __init__(self, setting: Setting, holes: bool, period: int) -> None:
        self.setting, self.period = setting, period
        self.grid = make_grid(setting, setting.phases(period))
        shape = self.grid.shape
        modes = [k for k, n in enumerate(shape) if 1 < n <= model.LONGEST_MATRIX]
        modes = [] if self.grid.banded else modes
        ordered = [setting.ordered[mode] for mode in self.grid.order]
        scarce = [k for k in modes if setting.count < _THIN * shape[k] ** 2]
        # A covariance of a mode with fewer fibres than slices would be singular.
        modes = [k for k in modes if k not in scarce or shape[k] ** 2 <= math.prod(shape)]
        self.thin = tuple(k for k in modes if k in scarce and ordered[k] and not holes)
        self.rich = tuple(k for k in modes if not (ordered[k] and (holes or k in scarce)))
        signs = np.random.default_rng(setting.seed).integers(2, size=shape, dtype=np.int8)
        self.signs = setting.devices.put(2 * signs - 1)
        self.residuals: Array | None = None
        self.progress: _Progress | None = None
        self.solutions: list[Array] = []
        self.work = 0

    def _round(
        self,
        evidence: kriging.Evidence,
        last: _Progress,
        modes: tuple[int, ...],
        stage: str,
    ) -> _Progress:
        """Solve for the data and for the probe, and update the model from the two."""
        devices, field = self.setting.devices, last.posterior.model
        run, transform = devices.run, field.transform()
        system, probe = run(spectrum.assemble, transform, field.spectrum, evidence, self.signs)
        rule, both = (
            stopping_rule(self.setting, self.grid, LEARNING, last.error),
            (evidence, probe.evidence),
        )
        if not last.rounds:
            self.solutions = [run(spectrum.unsolved, own) for own in both]
        for k, own in enumerate(both):
            self.solutions[k], steps = run(kriging.solve, system, own, self.solutions[k], rule)
            self.work += int(steps) * math.prod(self.grid.shape)
            devices.tick(stage, int(steps))
        solutions, learning = tuple(self.solutions), spectrum.Learning(self.rich + self.thin)
        del system
        found = devices.get(
            run(
                spectrum.statistics, learning, transform, field.spectrum, evidence, probe, solutions
            )
        )
        field = model.updated(field, found, modes, first=not last.rounds)
        posterior = last.posterior._replace(model=field)
        return _Progress(posterior, float(found.error), last.rounds + 1, float(found.miss))

    def _first(self) -> _Progress:
        grid, setting = self.grid, self.setting
        table = len(grid.shape) == 1 or (len(grid.shape) == 2 and len(grid.within) == 1)
        share = setting.count / math.prod(grid.shape)
        field = model.first_model(grid.shape, share, table, grid.banded)
        return _Progress(Posterior(field, Scaling(0 * grid.power, 0 * grid.power)), np.inf, 0)

    def _learned(
        self, evidence: kriging.Evidence, last: _Progress, modes: tuple[int, ...], least: int
    ) -> _Progress:
        """After as many rounds as lower the held-out error."""
        misses, best = [], last
        for turn in range(_MOST_ROUNDS):
            new = self._round(evidence, last, modes, "field")
            misses.append(new.miss)
            if new.miss <= min(misses) or turn < least - 2:
                best = new
            last = new
            if turn + 1 >= least and min(misses[-2:]) > (1 - _GAIN) * min(misses[:-2]):
                break
        return best

    def go_on(
        self, view: View, held: Held | None, last: _Progress, modes: tuple[int, ...]
    ) -> tuple[Fill, Array, _Progress]:
        """The fill and the residuals after more rounds, which learn those modes' bases."""
        devices, run, final = self.setting.devices, self.setting.devices.run, held is None
        if held is not None:
            view = view._replace(values=devices.put(held.data))
        evidence, scaling, cycle = run(onto_grid, self.grid, view, last.posterior.scaling)
        last = last._replace(posterior=last.posterior._replace(scaling=devices.get(scaling)))
        if final:
            for _ in range(_LAST_ROUNDS):
                last = self._round(evidence, last, modes, "local term")
        else:
            last = self._learned(evidence, last, modes, _FEWEST_ROUNDS - (last.rounds > 0))
        field, tolerance = last.posterior.model, FINAL if final else JUDGING
        system = run(spectrum.assemble, field.transform(), field.spectrum, evidence, self.signs)[0]
        rule = stopping_rule(self.setting, self.grid, tolerance, last.error)
        self.solutions[0], steps = run(kriging.solve, system, evidence, self.solutions[0], rule)
        if final and int(steps) == tolerance.steps:
            warn(
                f"the field's solve stopped after {tolerance.steps} steps, so the middle of a "
                "large gap may be off; leave such gaps out with where= or max_gap=",
                ConvergenceWarning,
            )
        values, residuals = run(
            off_grid, self.grid, scaling, cycle, system, evidence, self.solutions[0]
        )
        learned = Learned(*last.posterior, self.grid.order, last.error)
        self.learned = learned if modes == self.rich else self.learned
        return Fill(values, partial(HeldField.later, learned, self.period)), residuals, last

    def __call__(self, view: View, held: Held | None) -> Fill:
        # Each fold starts afresh: a spectrum that has seen the held-out readings flatters itself.
        last = self.progress if held is None and self.progress else self._first()
        fill, self.residuals, self.progress = self.go_on(view, held, last, self.rich)
        return fill


@dataclass
class FreeField(Filler):
    """Starts from what a `Field` has learned, and learns the bases of its thin modes too."""

    field: Field
    progress: _Progress | None = None

    median = True

    def __call__(self, view: View, held: Held | None) -> Fill:
        field = self.field
        last = self.progress if held is None else field.progress
        assert last is not None
        fill, _, self.progress = field.go_on(view, held, last, field.rich + field.thin)
        return fill
