"""One tensor, or the trials of a batch, spread over a mesh of devices by `shard_map`.

A sharded tensor's blocks are replicated. Each device sums over its own entries, and only those
sums, which are the size of the blocks' normal equations, are exchanged.
"""

import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsntd.admm.default import Inner
from jsntd.data.dense import Dense
from jsntd.data.entries import Entries
from jsntd.data.inputs import Readings, Summary, checked_mask
from jsntd.data.listed import Listed, padded_length
from jsntd.data.observations import Observations
from jsntd.fitting.holdout import Split
from jsntd.fitting.runner import Runner
from jsntd.fitting.setup import checked_readings

_AXIS = "shards"
_WHOLE = PartitionSpec()


def flat_mesh(mesh: Any) -> Mesh | None:
    """The mesh's devices along one automatic axis, whatever its own axes are."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh is {mesh!r}; pass one from jax.make_mesh or jax.sharding.Mesh")
    return Mesh(
        np.array(sorted(mesh.devices.flat, key=lambda d: (d.process_index, d.id))), (_AXIS,)
    )


def _from_every_process(mesh: Mesh, values: Any) -> np.ndarray:
    """(processes, len(values)) in float64, which is sent as bytes so that JAX does not round it."""
    own = np.asarray(values, np.float64)
    if not mesh.is_multi_process:
        return own[None]
    return np.asarray(multihost_utils.process_allgather(own.view(np.uint8))).view(np.float64)


def _own_range(mesh: Mesh, length: int) -> slice:
    first = list(mesh.devices).index(mesh.local_devices[0])
    each = math.ceil(length / mesh.size)
    return slice(min(first * each, length), min((first + len(mesh.local_devices)) * each, length))


def _own_entries(data: Entries, mesh: Mesh) -> Entries:
    """Each process passes its own entries; if all pass the same ones, they are shared out."""
    marks = _from_every_process(mesh, [zlib.crc32(np.ascontiguousarray(data.indices).data)])
    if len(marks) == 1 or len(np.unique(marks)) > 1:
        return data
    own = _own_range(mesh, len(data.values))
    return Entries(data.indices[own], data.values[own], data.shape, data.unlisted)


def _own_slab(data: Any, mesh: Mesh) -> tuple[Any, int, np.ndarray]:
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
    slices: Any

    def observations(self, unit: Any, dtype: np.dtype) -> Observations:
        whole = super().observations(unit, dtype)
        assert isinstance(whole, Dense)
        return replace(whole, slices=self.slices.astype(np.int32), split=self.split)


def _read_own(data: Any, mask: Any, noise: Any, mesh: Mesh) -> tuple[Readings, Summary]:
    if isinstance(data, Entries):
        readings = checked_readings(_own_entries(data, mesh), mask, noise)
        return readings, readings.summary()
    slab, mode, rows = _own_slab(data, mesh)
    if isinstance(mask, jax.Array) and not mask.is_fully_addressable:
        raise ValueError("mark the gaps of a global array with NaN, not with mask=")
    if mask is not None:
        mask = checked_mask(mask, data.shape).take(rows, mode)
    part = checked_readings(slab, mask, noise)
    summary, seen = part.summary(), np.zeros(data.shape[mode], bool)
    seen[rows] = summary.seen[mode]
    summary.seen[mode] = seen
    return _Slab(part.values, part.observed, data.shape, split=mode, slices=rows), summary


def own_part(data: Any, mask: Any, noise: Any, mesh: Mesh) -> tuple[Readings, Summary]:
    """This process's checked part of the data, and the summary of all parts."""
    try:
        readings, own = _read_own(data, mask, noise, mesh)
    except ValueError:
        _from_every_process(mesh, [True])  # the others would wait for this process for ever
        raise
    if (failed := _from_every_process(mesh, [False])).any():
        raise ValueError(f"process {failed.argmax()} refused its part of the data; see its error")
    sums = [own.count, own.total, own.size, own.squares]
    parts = _from_every_process(mesh, np.concatenate([sums, [own.least], *own.seen]))
    count, total, size, squares = parts[:, :4].sum(0)
    seen = np.split(parts[:, 5:].any(0), np.cumsum(readings.shape[:-1]))
    return readings, Summary(int(count), total, size, squares, parts[:, 4].min(), seen)


def _specs(tree: Any, stored: PartitionSpec) -> Any:
    """Shard what has one value per stored entry, and replicate the rest."""

    def spec(node: Any) -> Any:
        whole = jax.tree.map(lambda _: _WHOLE, node)
        if isinstance(node, Listed):
            index = PartitionSpec(None, _AXIS)
            return replace(whole, values=stored, observed=stored, listed=stored, index=index)
        if isinstance(node, Dense):
            return replace(whole, values=stored, observed=stored, slices=PartitionSpec(_AXIS))
        if isinstance(node, (Split, Inner)):
            names = ("observed",) if isinstance(node, Split) else ("dual", "ceiling_dual")
            return whole._replace(**{n: stored for n in names if np.ndim(getattr(node, n))})
        return whole

    return jax.tree.map(spec, tree, is_leaf=lambda x: isinstance(x, (Observations, Split, Inner)))


def _with_axes(tree: Any, axes: tuple[str, ...]) -> Any:
    def is_data(node: Any) -> bool:
        return isinstance(node, Observations)

    return jax.tree.map(lambda x: replace(x, axes=axes) if is_data(x) else x, tree, is_leaf=is_data)


@functools.cache
def over_entries(function: Callable[..., Any], mesh: Mesh, stored: PartitionSpec) -> Any:
    """`function`, compiled to run on each device's own entries."""

    def local(*arguments: Any) -> Any:
        return _with_axes(function(*_with_axes(arguments, (_AXIS,))), ())

    def sharded(*arguments: Any) -> Any:
        outputs = _specs(jax.eval_shape(function, *arguments), stored)
        inputs = _specs(arguments, stored)
        mapped = jax.shard_map(
            local, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
        return mapped(*arguments)

    return jax.jit(sharded)


@functools.cache
def _over_trials(function: Callable[..., Any], mesh: Mesh) -> Any:
    spec = PartitionSpec(_AXIS)
    mapped = jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )
    return jax.jit(mapped, in_shardings=NamedSharding(mesh, spec))


@dataclass(kw_only=True)
class ShardedRunner(Runner):
    """Runs one trial whose entries are divided among the devices."""

    mesh: Mesh
    stored: PartitionSpec = _WHOLE

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return over_entries(function, self.mesh, self.stored)(*arguments)

    def place(self, data: Observations) -> Observations:
        """Pad this process's part so that every device has an equal share, and hand those out."""
        dense, devices = isinstance(data, Dense), len(self.mesh.local_devices)
        axis = data.split if isinstance(data, Dense) else 0
        count = int(data.listed.sum()) if isinstance(data, Listed) else data.values.shape[axis]
        each = int(_from_every_process(self.mesh, [math.ceil(count / devices)]).max())
        each = each if dense else padded_length(each)
        self.stored = PartitionSpec(*[None] * axis, _AXIS)

        def hand_out(leaf: np.ndarray, spec: PartitionSpec) -> jax.Array:
            if _AXIS in spec:
                along = list(spec).index(_AXIS)
                leaf = leaf[(slice(None),) * along + (slice(count),)]
                widths = [(0, (each * devices - count) * (k == along)) for k in range(leaf.ndim)]
                beyond = data.shape[axis] if dense and leaf.dtype == np.int32 else 0
                leaf = np.pad(leaf, widths, constant_values=beyond)
            return jax.make_array_from_process_local_data(NamedSharding(self.mesh, spec), leaf)

        return jax.tree.map(hand_out, data, _specs(data, self.stored))


@dataclass(kw_only=True)
class TrialRunner(Runner):
    """Runs a batch whose trials are divided among the devices. They exchange nothing."""

    mesh: Mesh

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _over_trials(function, self.mesh)(*self.place(arguments))

    def place(self, data: Any) -> Any:
        sharding = NamedSharding(self.mesh, PartitionSpec(_AXIS))

        def hand_out(leaf: Any) -> jax.Array:
            if isinstance(leaf, jax.Array):
                return leaf
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        return jax.tree.map(hand_out, data)

    def fetch(self, tree: Any) -> Any:
        def gather(leaf: Any) -> np.ndarray:
            remote = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
            return np.asarray(
                multihost_utils.process_allgather(leaf, tiled=True) if remote else leaf
            )

        return jax.tree.map(gather, tree)
