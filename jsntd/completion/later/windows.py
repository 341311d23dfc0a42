"""New slices beside their neighbours, with every filler and the mixture held.

They are put after the known slices, and filled in windows as long as the first data. So no program
is compiled anew, and the first of them have a past.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import numpy as np

from jsntd.completion.draws import Errors
from jsntd.completion.estimates import Estimates, Filled, assembled
from jsntd.completion.fillers.held import HeldField
from jsntd.completion.filling import Filling, Posterior
from jsntd.completion.gross import gross_errors
from jsntd.completion.protocol import Data, Setting, Start, view_of
from jsntd.completion.survey import Survey
from jsntd.completion.times import in_steps
from jsntd.completion.variables import Variables, describe

_MARGIN = 8  # a window sees its length over this beyond the slices that it fills
_NEARLY = 0.9  # of the best agreement; for a sine, a fourteenth of its period to either side


class _Window(NamedTuple):
    """Its data, the slices that it fills, and where the first of them is among the new ones."""

    setting: Setting
    data: Data
    own: slice
    start: int


def _along(mode: int, part: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * mode, part)


def _cut(data: Data, mode: int, part: slice) -> Data:
    return Data(*(None if own is None else own[_along(mode, part)].copy() for own in data))  # type: ignore[arg-type]


def _best_phase(known: np.ndarray, new: np.ndarray, phases: np.ndarray, period: int) -> int:
    """The delay at which new series, as rows of deviations, agree best with the known cycle.

    It is 0 if that agrees nearly as well: noise moves the best one by a step or two, and one
    step early is a pause of a whole period, which cuts the new rows off from their past.
    """
    cycles = np.zeros((2, period, known.shape[1]))
    np.add.at(cycles[0], phases, known)
    np.add.at(cycles[1], (phases[-1] + 1 + np.arange(len(new))) % period, new)
    waves = np.fft.rfft(cycles, axis=1)
    agreement = np.fft.irfft(np.sum(waves[0] * waves[1].conj(), 1), period)
    return 0 if agreement[0] >= _NEARLY * agreement.max() else int(np.argmax(agreement))


@dataclass(frozen=True)
class Windows:
    """What fills the slices after `known` along `mode`.

    Attributes:
        times: of the known slices, in usual steps; and `last`, the stamp of the last one.
    """

    posterior: Posterior
    mode: int
    known: Data
    times: np.ndarray
    last: float | None
    start: Start

    @classmethod
    def of(cls, posterior: Posterior, data: Data, mode: int, last: float | None) -> Self:
        """`last` is in usual steps, as the stamps of new slices will be."""
        setting, usual = posterior.setting, None
        first = jax.device_get(view_of(setting, data))
        if mode == setting.axes.time and setting.ordered[mode]:
            usual = first.values.sum(mode, keepdims=True) / data.observed.sum(
                mode, keepdims=True
            ).clip(1)
        found = cls(posterior, mode, data, setting.times, last, Start(setting, first, mode, usual))
        filling = found._filling(setting, data)
        kept = [own for own in filling.fillers.values() if own.unchanged]
        if len(kept) == len(posterior.later) and mode != setting.axes.variables:
            return found
        # What was learned of the first slices themselves is lost, and the errors grow by that.
        filling.judge()
        mixed = filling.mix()
        calibration = filling.calibrated(mixed, posterior.level)[0]
        return replace(found, posterior=posterior._replace(mixture=mixed, calibration=calibration))

    def _filling(self, setting: Setting, data: Data) -> Filling:
        made = {at: later(setting, self.start) for at, later in self.posterior.later.items()}
        fillers = {at: own for at, own in made.items() if own is not None}
        same = self.mode != setting.axes.variables
        return Filling(setting, data, fillers, same, self.posterior.period)

    def _pause(self, new: Data, stamps: np.ndarray | None) -> int:
        """The empty slices between the known and the new ones. A long pause keeps its phase."""
        setting, period, mode = self.posterior.setting, self.posterior.period, self.mode
        if mode != setting.axes.time:
            return 0
        if stamps is not None and self.last is not None:
            pause, most = round(stamps[0] - self.last) - 1, len(self.times) // _MARGIN
            return pause if 0 <= pause <= most else most + (pause - most) % period
        if not 1 < period <= new.values.shape[mode]:
            return 0

        def deviations(data: Data) -> np.ndarray:
            values = np.moveaxis(setting.variables.standardised(data.values), mode, 0)
            seen = np.moveaxis(data.observed, mode, 0)
            own = seen * (values - np.sum(seen * values, 0) / seen.sum(0).clip(1))
            return own.reshape(len(own), -1)

        phases = (self.times.round() % period).astype(int)
        return _best_phase(deviations(self.known), deviations(new), phases, period)

    def _joined(self, new: Data, stamps: np.ndarray | None) -> tuple[Data, np.ndarray]:
        """The known slices, a pause and the new slices, and their times."""
        mode, known, pause = self.mode, self.known, self._pause(new, stamps)
        empty = (*new.values.shape[:mode], pause, *new.values.shape[mode + 1 :])
        parts = (known.values, new.values), (known.observed, new.observed)
        values, observed, gaps = (
            np.concatenate([old, np.zeros(empty, own.dtype), own], mode)
            for old, own in (*parts, (np.zeros_like(known.gaps), new.gaps))
        )
        precision = None if known.precision is None else np.ones(values.shape, np.float32)
        if precision is not None:
            precision[_along(mode, slice(known.values.shape[mode]))] = known.precision
        times = self.times
        if mode == self.posterior.setting.axes.time:
            own = np.arange(new.values.shape[mode]) if stamps is None else in_steps(stamps, 1)
            times = np.concatenate(
                [times, times[-1] + 1 + np.append(np.arange(pause), pause + own)]
            )
        return Data(values, observed, gaps, precision), times

    def _variables(self, new: Data) -> Variables:
        """The known variables, widened to the new readings; or else the new slices' own."""
        setting = self.posterior.setting
        if not new.observed.any() and self.mode != setting.axes.variables:
            return setting.variables
        if not new.observed.any():
            raise ValueError("nothing is observed in the new slices, so their units are unknown")
        own = describe(Survey.of(new.values, new.observed), setting.axes, self.posterior.bound)
        return own if self.mode == setting.axes.variables else setting.variables.widened(own)

    def _windows(self, new: Data, joined: Data, times: np.ndarray) -> Iterator[_Window]:
        """From the last to the first."""
        setting, mode, variables = self.posterior.setting, self.mode, self._variables(new)
        length, total = setting.shape[mode], joined.values.shape[mode]
        first, margin, stop = total - new.values.shape[mode], length // _MARGIN, total
        while stop > first:
            end = min(stop + margin, total)
            span, start = slice(end - length, end), max(end - length + margin, first)
            data, own = _cut(joined, mode, span), slice(start - span.start, stop - span.start)
            for outside in (slice(own.start), slice(own.stop, None)):
                data.gaps[_along(mode, outside)] = False
            if data.gaps.any() and not data.observed.any():
                raise ValueError(
                    f"the new data has {length} slices in a row with no reading; leave them out "
                    "with where= or max_gap="
                )
            if data.gaps.any():
                if mode == setting.axes.variables:
                    known = describe(Survey.of(*data[:2]), setting.axes, self.posterior.bound)
                    variables = known.overlaid(mode, own, self._variables(new), start - first)
                local = times[span] - times[span.start] if mode == setting.axes.time else times
                yield _Window(
                    replace(setting, times=local, variables=variables), data, own, start - first
                )
            stop = start

    def _estimates(self, windows: list[_Window], shape: tuple[int, ...]) -> Iterator[Estimates]:
        for setting, data, own, start in windows:
            for part in self._filling(setting, data).estimates(self.posterior.mixture):
                index = list(np.unravel_index(part.flat, setting.shape))
                index[self.mode] += start - own.start
                yield part._replace(flat=np.ravel_multi_index(index, shape))

    def _errors(
        self, windows: list[_Window], shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        found = np.zeros(shape, np.float32)
        for setting, data, own, start in windows:
            errors = HeldField(
                setting, self.posterior.field, self.posterior.period, self.mode
            ).errors(view_of(setting, data))(rng)
            into = slice(start, start + own.stop - own.start)
            found[_along(self.mode, into)] = errors[_along(self.mode, own)]
        return found

    def fill(self, new: Data, stamps: np.ndarray | None) -> tuple[Filled, Errors, Self]:
        """The filling of new slices, draws of its errors, and what fills the slices after them."""
        (joined, times), shape = self._joined(new, stamps), new.values.shape
        setting, own = self.posterior.setting, _along(self.mode, slice(-shape[self.mode], None))
        gross = gross_errors(*joined[:2], setting.axes, setting.ordered[setting.axes.time])
        joined.observed[own] &= ~gross[own]
        new = new._replace(observed=joined.observed[own])
        windows, calibration = list(self._windows(new, joined, times)), self.posterior.calibration
        filled = assembled(
            self._estimates(windows, shape), new.values, self._variables(new), calibration
        )
        length = self.known.values.shape[self.mode]
        following = replace(
            self,
            known=_cut(joined, self.mode, slice(-length, None)),
            times=times[-len(self.times) :],
            last=None if stamps is None else float(stamps[-1]),
        )
        return filled, functools.partial(self._errors, windows, shape), following
