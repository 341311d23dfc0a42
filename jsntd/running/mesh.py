"""One tensor, or the trials of a batch, spread over a mesh of devices by `shard_map`.

A sharded tensor's blocks are replicated. Each device sums over its own entries, and only those
sums, which are the size of the blocks' normal equations, are exchanged.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsntd.admm.feasible import Inner
from jsntd.data.dense import Dense
from jsntd.data.listed import Listed, padded_length
from jsntd.data.observations import Observations
from jsntd.pytrees import Tree
from jsntd.running.memory import memory_limit
from jsntd.running.programs import Recipe
from jsntd.running.progress import Report
from jsntd.running.runner import HostRunner
from jsntd.running.shards import from_every_process
from jsntd.tuning.holdout import Split
from jsntd.tuning.runner import Found

_AXIS = "shards"
_WHOLE = PartitionSpec()


class Place(NamedTuple):
    """Where a fit runs: a mesh of one automatic axis or None, and each device's memory limit."""

    mesh: Mesh | None
    limit: float

    def runner(self, report: Report | None = None) -> HostRunner:
        """For one trial."""
        if self.mesh is None:
            return HostRunner(report=report)
        return ShardedRunner(report=report, mesh=self.mesh)


def no_ambient_mesh() -> contextlib.AbstractContextManager[None]:
    """Leaves the user's `jax.set_mesh`, under which no other mesh may be used."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


@contextlib.contextmanager
def placement(mesh: Mesh | None, max_memory: float | None) -> Iterator[Place]:
    """The place for these arguments of `fit`. The mesh's own axes do not matter."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh is {mesh!r}; pass one from jax.make_mesh or jax.sharding.Mesh")
        devices = sorted(mesh.devices.flat, key=lambda d: (d.process_index, d.id))
        mesh = Mesh(np.array(devices), (_AXIS,))
    with no_ambient_mesh():
        yield Place(mesh, memory_limit(max_memory, on_device=True))


def _specs(tree: Any, stored: PartitionSpec) -> Any:
    """Shard what has one value per stored entry, and replicate the rest."""

    def spec(node: Any) -> Any:
        whole = jax.tree.map(lambda _: _WHOLE, node)
        if isinstance(node, Observations):
            given = [name for name in ("precision", "held") if getattr(node, name) is not None]
            whole = replace(
                whole, **dict.fromkeys(given, stored), fields=(stored,) * len(node.fields)
            )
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


def _with_axes(tree: Tree, axes: tuple[str, ...]) -> Tree:
    def is_data(node: object) -> bool:
        return isinstance(node, Observations)

    return jax.tree.map(lambda x: replace(x, axes=axes) if is_data(x) else x, tree, is_leaf=is_data)


def over_entries(
    function: Callable[..., Found], mesh: Mesh, stored: PartitionSpec
) -> Callable[..., Found]:
    """`function`, made to run on each device's own entries."""

    def local(*arguments: object) -> Found:
        return _with_axes(function(*_with_axes(arguments, (_AXIS,))), ())

    def sharded(*arguments: object) -> Found:
        outputs = _specs(jax.eval_shape(function, *arguments), stored)
        inputs = _specs(arguments, stored)
        mapped = jax.shard_map(
            local, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
        return mapped(*arguments)

    return sharded


def _over_trials(function: Callable[..., Found], mesh: Mesh) -> Callable[..., Found]:
    spec = PartitionSpec(_AXIS)
    return jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )


@dataclass(kw_only=True)
class _MeshRunner(HostRunner):
    mesh: Mesh

    def rehearse(self, stages: Callable[[HostRunner], object]) -> None:
        """A mesh's programs are compiled as they are called."""

    def _spread(self, tree: Tree, spec: PartitionSpec) -> Tree:
        """The tree with its host arrays on the mesh. A program is compiled anew for each mix."""
        sharding = NamedSharding(self.mesh, spec)

        def hand_out(leaf: object) -> object:
            if not isinstance(leaf, (np.ndarray, np.generic)):
                return leaf
            return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

        return jax.tree.map(hand_out, tree)


@dataclass(kw_only=True)
class ShardedRunner(_MeshRunner):
    """Runs one trial whose entries are divided among the devices."""

    stored: PartitionSpec = _WHOLE

    def recipe(self, function: Callable[..., object]) -> Recipe:
        return Recipe(function, over_entries, (self.mesh, self.stored), self.effort)

    def __call__(self, function: Callable[..., Found], *arguments: object) -> Found:
        return super().__call__(function, *self._spread(arguments, _WHOLE))

    def place(self, data: Any) -> Any:
        """Pad this process's part so that every device has an equal share, and hand those out."""
        dense, devices = isinstance(data, Dense), len(self.mesh.local_devices)
        axis = data.split if isinstance(data, Dense) else 0
        count = int(data.listed.sum()) if isinstance(data, Listed) else data.values.shape[axis]
        each = int(from_every_process(self.mesh, [math.ceil(count / devices)]).max())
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
class TrialRunner(_MeshRunner):
    """Runs a batch whose trials are divided among the devices. They exchange nothing."""

    def recipe(self, function: Callable[..., object]) -> Recipe:
        return Recipe(function, _over_trials, (self.mesh,), self.effort)

    def __call__(self, function: Callable[..., Found], *arguments: object) -> Found:
        return super().__call__(function, *self.place(arguments))

    def place(self, data: Tree) -> Tree:
        return self._spread(data, PartitionSpec(_AXIS))

    def fetch(self, tree: Tree) -> Tree:
        def gather(leaf: np.ndarray | jax.Array) -> np.ndarray:
            remote = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
            return np.asarray(
                multihost_utils.process_allgather(leaf, tiled=True) if remote else leaf
            )

        return jax.tree.map(gather, tree)
