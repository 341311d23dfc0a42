"""What a filler is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jsntd.completion.axes import Axes
from jsntd.completion.devices import Devices
from jsntd.completion.variables import Variables

FEW = 20  # readings, from which nothing can be learned


@dataclass(frozen=True)
class Setting:
    """What all fillers and all folds share.

    Attributes:
        times: the place of each slice along time, in usual steps from the first.
        ordered: for each mode, whether neighbours are more alike than distant slices.
        count: the number of readings.
        seed: for whatever is drawn at random.
    """

    devices: Devices
    axes: Axes
    variables: Variables
    times: np.ndarray
    ordered: tuple[bool, ...]
    count: int
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.devices.shape

    def phases(self, period: int) -> np.ndarray:
        return (self.times.round() % period).astype(np.int32)


class Data(NamedTuple):
    """On the host: the readings, which of them to use, and the gaps to fill."""

    values: np.ndarray
    observed: np.ndarray
    gaps: np.ndarray
    precision: np.ndarray | None


class View(NamedTuple):
    """The data as a filler may see it, on the devices.

    Attributes:
        values: standardised, and zero where not `seen`.
        wanted: the entries whose estimates will be used.
        precision: None, or each entry's weight over the usual one.
    """

    values: Array
    seen: Array
    wanted: Array
    precision: Array | None


def view_of(setting: Setting, data: Data) -> View:
    """The view of all readings."""
    values = np.where(data.observed, setting.variables.standardised(data.values), 0)
    precision = None if data.precision is None else setting.devices.put(data.precision)
    return View(*map(setting.devices.put, (values, data.observed, data.gaps)), precision)  # type: ignore[call-arg]


class Held(NamedTuple):
    """On the host: the readings that a view lacks, and the standardised data.

    A filler may look at them only to decide how far to go.
    """

    marks: np.ndarray
    data: np.ndarray


class Start(NamedTuple):
    """The first data, as those fillers see it that go on to other slices along `mode`.

    Attributes:
        usual: each series' standardised mean, if the series may drift from it.
    """

    setting: Setting
    view: View
    mode: int
    usual: np.ndarray | None


# Makes the filler of other slices, with what was learned held; None if that does not carry over.
Later = Callable[[Setting, Start], "Filler | None"]


class Fill(NamedTuple):
    """A standardised estimate at the unseen entries, and how to go on to other slices."""

    values: Array
    later: Later | None = None


class Filler:
    """A candidate of the mixture.

    Attributes:
        median: whether it works on a power of the data, and so estimates a median.
        unchanged: for other slices, whether its errors there are like those in the first data.
    """

    median = False
    unchanged = True

    def __call__(self, view: View, held: Held | None) -> Fill:
        """Estimate from a view that lacks the `held` readings.

        With None it lacks none, and the filler may go on from its last call.
        """
        raise NotImplementedError
