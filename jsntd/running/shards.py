"""Each process's own part of a tensor that is spread over a mesh, and the summary of all parts."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsntd.data.dense import Dense
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, checked_mask
from jsntd.data.observations import Observations
from jsntd.data.readings import Number, Readings, Summary, Support, checked_readings
from jsntd.pytrees import array


def from_every_process(mesh: Mesh, values: Sequence[float] | np.ndarray) -> np.ndarray:
    """(processes, len(values)) in float64, which is sent as bytes so that JAX does not round it."""
    own = np.asarray(values, np.float64)
    if not mesh.is_multi_process:
        return own[None]
    return np.asarray(multihost_utils.process_allgather(own.view(np.uint8))).view(np.float64)


def _own_range(mesh: Mesh, length: int) -> slice:
    first = list(mesh.devices).index(mesh.local_devices[0])
    each = math.ceil(length / mesh.size)
    return slice(min(first * each, length), min((first + len(mesh.local_devices)) * each, length))


def _own_entries(data: Entries, extras: list[Any], mesh: Mesh) -> tuple[Entries, list[Any]]:
    """Each process passes its own entries; if all pass the same ones, they are shared out."""
    marks = from_every_process(mesh, [zlib.crc32(np.ascontiguousarray(data.indices).data)])
    if len(marks) == 1 or len(np.unique(marks)) > 1:
        return data, extras
    own = _own_range(mesh, len(data.values))
    extras = [np.asarray(a)[own] if np.shape(a) == data.values.shape else a for a in extras]
    return Entries(data.indices[own], data.values[own], data.shape, data.unlisted), extras


def _own_slab(data: Data, mesh: Mesh) -> tuple[np.ndarray, int, np.ndarray]:
    """This process's slices of a dense tensor, the mode that they are along, and their indices."""
    if not isinstance(data, jax.Array) or data.is_fully_addressable or data.is_fully_replicated:
        mode = int(np.argmax(data.shape))
        own = _own_range(mesh, data.shape[mode])
        data = np.asarray(data) if isinstance(data, jax.Array) else data
        return data[(slice(None),) * mode + (own,)], mode, np.arange(own.start, own.stop)
    modes = np.flatnonzero(np.array(data.sharding.shard_shape(data.shape)) != data.shape)
    if len(modes) != 1 or len({str(shard.index) for shard in data.global_shards}) != mesh.size:
        raise ValueError("a global array must be sharded over the whole mesh along one mode")
    mode, shards = int(modes[0]), data.addressable_shards
    rows = np.concatenate([np.arange(data.shape[mode])[shard.index[mode]] for shard in shards])
    return np.concatenate([shard.data for shard in shards], mode), mode, rows


@dataclass(frozen=True, kw_only=True)
class _Slab(Readings):
    split: int
    slices: np.ndarray

    def observations(self, unit: Number, dtype: np.dtype, shape: tuple[int, ...]) -> Observations:
        whole = super().observations(unit, dtype, shape)
        assert isinstance(whole, Dense)
        return replace(whole, slices=array(self.slices, np.int32), split=self.split)


def _read_own(
    data: Data,
    mask: ArrayLike | None,
    noise: Support,
    weights: Any,
    arrays: Mapping[str, Any],
    mesh: Mesh,
) -> tuple[Readings, Summary]:
    if isinstance(data, Entries):
        entries, (weights, *own) = _own_entries(data, [weights, *arrays.values()], mesh)
        readings = checked_readings(entries, mask, noise, weights, dict(zip(arrays, own)))
        return readings, readings.summary()
    slab, mode, rows = _own_slab(data, mesh)
    if isinstance(mask, jax.Array) and not mask.is_fully_addressable:
        raise ValueError("mark the gaps of a global array with NaN, not with mask=")
    if mask is not None:
        mask = checked_mask(mask, data.shape).take(rows, mode)
    axis = mode - len(data.shape)
    weights, *own = (
        np.take(a, rows, axis)
        if np.ndim(a) >= -axis and np.shape(a)[axis] == data.shape[mode]
        else a
        for a in (weights, *arrays.values())
    )
    part = checked_readings(slab, mask, noise, weights, dict(zip(arrays, own)))
    summary, seen = part.summary(), np.zeros(data.shape[mode], bool)
    seen[rows] = summary.seen[mode]
    summary.seen[mode] = seen
    return _Slab(
        part.values,
        part.observed,
        data.shape,
        weights=part.weights,
        fields=part.fields,
        split=mode,
        slices=rows,
    ), summary


def own_part(
    data: Data,
    mask: ArrayLike | None,
    noise: Support,
    weights: Any,
    arrays: Mapping[str, Any],
    mesh: Mesh,
) -> tuple[Readings, Summary]:
    """This process's checked part of the data, and the summary of all parts."""
    try:
        readings, own = _read_own(data, mask, noise, weights, arrays, mesh)
    except ValueError:
        from_every_process(mesh, [True])  # the others would wait for this process for ever
        raise
    if (failed := from_every_process(mesh, [False])).any():
        raise ValueError(f"process {failed.argmax()} refused its part of the data; see its error")
    sums = [own.count, own.total, own.size, own.squares]
    parts = from_every_process(mesh, np.concatenate([sums, [own.least, own.gaps], *own.seen]))
    count, total, size, squares = parts[:, :4].sum(0)
    seen = np.split(parts[:, 6:].any(0), np.cumsum(readings.shape[:-1]))
    changes = from_every_process(mesh, own.changes.ravel()).sum(0).reshape(own.changes.shape)
    if isinstance(data, Entries) and mesh.is_multi_process:
        changes *= 0  # neighbours may lie with other processes
    return readings, Summary(
        int(count), total, size, squares, parts[:, 4].min(), seen, changes, bool(parts[:, 5].any())
    )
