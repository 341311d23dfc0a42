"""What a completion keeps of its first data, and the check of new data against that."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jsntd.completion import times
from jsntd.completion.containers import opened
from jsntd.completion.containers.base import Container
from jsntd.completion.draws import Errors
from jsntd.completion.estimates import Filled
from jsntd.completion.fillers.held import HeldField
from jsntd.completion.filling import Posterior
from jsntd.completion.inputs import read_dense
from jsntd.completion.later.drift import recalibrated
from jsntd.completion.later.rows import MOST_COLUMNS, RowModel, in_order
from jsntd.completion.later.windows import Windows
from jsntd.completion.protocol import Data, view_of
from jsntd.data.labelled import Labelled, check_same_labels
from jsntd.data.readings import Readings
from jsntd.fitting.transform import mode_number


class Later(NamedTuple):
    """New data, and its filling."""

    container: Container
    readings: Readings
    gaps: np.ndarray
    filled: Filled
    errors: Errors
    memory: "Memory"


def rows_are_apart(source: Labelled, data: Data, mode: int) -> bool:
    """Whether the data is a table whose slices along `mode` are samples in no order."""
    if len(source.shape) != 2 or source.shape[1 - mode] > MOST_COLUMNS:
        return False
    table = (np.moveaxis(own, mode, 0) for own in (data.values, data.observed))
    return times.clock_mode(source) != mode and not in_order(*table)


@dataclass(frozen=True)
class Memory:
    """The first data with its labels in `source`, and what was learned from it.

    Attributes:
        continuations: what fills new slices, for each mode that has been asked for.
    """

    source: Labelled
    data: Data
    posterior: Posterior
    continuations: dict[int, RowModel | Windows] = field(default_factory=dict)

    def errors(self) -> Errors:
        """Draws of the errors in the first data's gaps."""
        own = self.posterior
        return HeldField(own.setting, own.field, own.period).errors(view_of(own.setting, self.data))

    def _stamps(self, source: Labelled, mode: int) -> np.ndarray | None:
        return times.in_steps_of(self.source, source, mode)

    def continuation(self, mode: int, *, ordered: bool = False) -> RowModel | Windows:
        """What fills new slices along a mode, which may be known to be `ordered`."""
        if mode not in self.continuations:
            own = self.posterior
            if not ordered and rows_are_apart(self.source, self.data, mode):
                found = RowModel.of(self.data, mode, own.bound, own.level, own.setting.seed)
                self.continuations[mode] = found
            else:
                stamps = self._stamps(self.source, mode)
                last = None if stamps is None else float(stamps[-1])
                self.continuations[mode] = Windows.of(own, self.data, mode, last)
        return self.continuations[mode]

    def _checked(self, source: Labelled, mode: int) -> None:
        own = self.source
        if len(source.shape) != len(own.shape) or any(
            np.delete(np.subtract(source.shape, own.shape), mode)
        ):
            raise ValueError(
                f"new_data has shape {source.shape}; give the first data's {own.shape}, with any "
                f"length along mode {mode}"
            )
        held = {
            name: own.coords[name] for name in own.coords if own.dims and name != own.dims[mode]
        }
        check_same_labels(source, own.dims, held)

    def fill(self, new_data: Any, mode: int | str, where: Any, max_gap: Any) -> Later:
        """See `Completion.fill`."""
        mode = mode_number(self.source, mode)
        container = opened(new_data, like=self.source, mode=mode)
        self._checked(source := container.source, mode)
        given = {"rank": "auto", "mask": None, "weights": None}
        readings = read_dense(source, given, may_be_empty=True)[0]
        where = container.placed(where, "where")
        gaps = times.gaps_to_fill(source, readings.observed, where, max_gap)
        new, stamps = (
            Data(readings.values, readings.observed, gaps, None),
            self._stamps(source, mode),
        )
        filled, errors, following = self.continuation(mode).fill(new, stamps)
        filled = recalibrated(
            filled,
            new,
            lambda trial: self.continuation(mode).fill(trial, stamps)[0],
            self.posterior.level,
        )
        memory = replace(self, continuations={mode: following})
        return Later(container, readings, gaps, filled, errors, memory)
