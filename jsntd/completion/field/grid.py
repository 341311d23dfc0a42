"""The regular grid on which the field lives, and the way there and back.

Uneven times get a finer grid, and a long mode is lengthened to suit the FFT. What is added counts
as gaps. The readings are power-transformed, so that one noise level suits them all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.field.cosines import fast_length
from jsntd.completion.field.kriging import Evidence, System
from jsntd.completion.field.model import LONGEST_MATRIX
from jsntd.completion.field.transform import BAND
from jsntd.completion.protocol import Setting, View
from jsntd.pytrees import pytree, static
from jsntd.tensor import along, divide

_TURNS = 6  # readings for each phase; with fewer, the phases that lack a mean would tear the rest
_BESIDE_CYCLE = 0.2  # the share of the variance that a strong cycle leaves
_GROWTH, _FREE = 1.5, 200_000  # a grid may have so many times the entries, or so many
_MOST_BANDED = 128  # columns; the bands' bases take columns / BAND times the data's memory


@pytree
@dataclass(frozen=True)
class Grid:
    """How the data lie on the grid.

    Attributes:
        places, sources: for each of the data's modes, each slice's index on the grid and the
            reverse, which is -1 for an added slice; None where the two are the same.
        power, origin: each variable's power, and minus its standardised zero.
        phases: of the slices along the mode `time`, if it has a period.
        order: the data's modes in the grid's order.
        within: the modes over which one variable extends.
    """

    places: tuple[Array | None, ...]
    sources: tuple[Array | None, ...]
    power: Array
    origin: Array
    phases: Array | None
    time: int = static(0)
    order: tuple[int, ...] = static(())
    within: tuple[int, ...] = static(())
    shape: tuple[int, ...] = static(())
    banded: bool = static(False)


class Scaling(NamedTuple):
    """Each variable's mean and standard deviation after the power transform."""

    mean: Array
    spread: Array


def _time_places(times: np.ndarray, most: float) -> np.ndarray:
    """Distinct whole steps for the times, at most about `most` in all. Long pauses shrink first."""
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order].round()).clip(1)
    longest = steps.max(initial=1)
    while longest > 1 and steps.clip(max=longest).sum() > most:
        longest //= 2
    places = np.zeros(len(times), np.int32)
    places[order[1:]] = steps.clip(max=longest).cumsum()
    return places


def make_grid(setting: Setting, phases: np.ndarray, steps: int | None = None) -> Grid:
    """The grid of the data; with so many `steps` along time, if those are given."""
    shape, axes, variables = setting.shape, setting.axes, setting.variables
    places = [np.arange(length, dtype=np.int32) for length in shape]
    growth = max(_GROWTH, _FREE / np.prod(shape, dtype=float))
    most = growth * shape[axes.time] if steps is None else steps - 1
    places[axes.time] = _time_places(setting.times, most)
    lengths = [int(own.max()) + 1 for own in places]
    lengths[axes.time] = steps or lengths[axes.time]
    lengths = [n if n <= LONGEST_MATRIX else fast_length(n, BAND) for n in lengths]
    sources = [np.full(length, -1, np.int32) for length in lengths]
    for own, source in zip(places, sources):
        source[own] = np.arange(len(own))
    moved = [not np.array_equal(own, np.arange(n)) for own, n in zip(places, lengths)]
    order = tuple(range(len(shape)))
    banded = len(shape) == 2 and max(lengths) > LONGEST_MATRIX and 1 < min(lengths) <= _MOST_BANDED
    if banded and lengths[0] > lengths[1]:
        order = (1, 0)
    origin = np.where(variables.power < 1, variables.centre / variables.unit, 1)
    return Grid(
        places=tuple(own if m else None for own, m in zip(places, moved)),  # type: ignore[misc]
        sources=tuple(own if m else None for own, m in zip(sources, moved)),  # type: ignore[misc]
        power=variables.power.astype(np.float32),  # type: ignore[arg-type]
        origin=origin.astype(np.float32),  # type: ignore[arg-type]
        phases=phases if phases.any() else None,  # type: ignore[arg-type]
        time=axes.time,
        order=order,
        within=axes.within(len(shape)),
        shape=tuple(lengths[mode] for mode in order),
        banded=banded,
    )


def _box_cox(grid: Grid, values: Array) -> Array:
    """The power transform with value 0 and slope 1 at the mean."""
    logs = jnp.log1p((values / grid.origin).clip(-1))
    found = grid.origin / grid.power * jnp.expm1(grid.power * logs)
    return jnp.where(grid.power < 1, found, values)


def _from_box_cox(grid: Grid, values: Array) -> Array:
    logs = jnp.log1p((grid.power * values / grid.origin).clip(-1))
    return jnp.where(grid.power < 1, grid.origin * jnp.expm1(logs / grid.power), values)


def _onto(grid: Grid, tensor: Array, elsewhere: float) -> Array:
    for mode, source in enumerate(grid.sources):
        if source is not None:
            taken = jnp.take(tensor, source, mode, mode="clip")
            real = along(source >= 0, mode, tensor.ndim)
            tensor = jnp.where(real, taken, np.asarray(elsewhere, tensor.dtype))
    return tensor.transpose(grid.order)


def from_grid(grid: Grid, tensor: Array) -> Array:
    """The entries at the data's own places."""
    tensor = tensor.transpose(np.argsort(grid.order).tolist())
    for mode, places in enumerate(grid.places):
        tensor = tensor if places is None else jnp.take(tensor, places, mode, mode="clip")
    return tensor


def _cycle(grid: Grid, values: Array, seen: Array) -> Array:
    """Each series' mean at the same phase, if that is most of the data; else zero.

    Cosines spread a cycle over the frequencies around it, where a strong one hides all else.
    """
    if grid.phases is None:
        return jnp.zeros((), np.float32)
    values, seen = (jnp.moveaxis(own, grid.time, 0) for own in (values, seen))
    own = seen * (values - divide(jnp.sum(seen * values, 0), seen.sum(0)))
    both = jnp.stack([own, seen])
    sums, counts = jnp.zeros_like(both).at[:, grid.phases].add(both)
    cycle = divide(sums, counts)
    total, used, squares = seen.sum(), jnp.sum(counts > 0), jnp.sum(own**2)
    left = (squares - jnp.sum(sums * cycle)) * total
    strong = (
        (left < _BESIDE_CYCLE * squares * (total - used)) & (total > _TURNS * used) & (counts > 1)
    )
    return jnp.moveaxis(jnp.where(strong, cycle, 0)[grid.phases], 0, grid.time)


def onto_grid(grid: Grid, view: View, known: Scaling) -> tuple[Evidence, Scaling, Array]:
    """The evidence of a view. A scaling that is not `known`, as its spread is 0, is estimated."""
    values, seen = _box_cox(grid, view.values), view.seen.astype(np.float32)

    def mean_of(terms: Array) -> Array:
        return divide(*(own.sum(grid.within, keepdims=True) for own in (seen * terms, seen)))

    mean = jnp.where(known.spread > 0, known.mean, mean_of(values))
    spread = jnp.where(known.spread > 0, known.spread, jnp.sqrt(mean_of((values - mean) ** 2)))
    spread = jnp.where(spread > 1e-6, spread, 1)
    softness = 1 - seen
    if view.precision is not None:
        best = jnp.max(seen * view.precision)
        softness = jnp.sqrt(1 - seen * view.precision / best)
    cycle = _cycle(grid, scaled := (values - mean) / spread, seen)
    scaled = jnp.where(view.seen | (view.values != 0), scaled - cycle, 0)
    parts = (scaled, 0), (softness, 1), (view.wanted, 0)
    return Evidence(*(_onto(grid, *part) for part in parts)), Scaling(mean, spread), cycle


def off_grid(
    grid: Grid, scaling: Scaling, cycle: Array, system: System, evidence: Evidence, solution: Array
) -> tuple[Array, Array]:
    """The standardised estimate, and about each reading's leave-one-out residual."""
    mean, transform = evidence.values + evidence.softness * solution, system.transform
    residuals = transform.synthesise(system.precision * transform.analyse(mean))
    residuals /= transform.diagonal(system.precision)
    estimate = _from_box_cox(grid, (from_grid(grid, mean) + cycle) * scaling.spread + scaling.mean)
    return estimate, from_grid(grid, residuals)
