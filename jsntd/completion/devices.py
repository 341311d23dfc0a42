"""Where the filling's tensors live: on one device, or split along a mode over a mesh.

The programs are written for whole tensors, and XLA partitions them. A sharded array has to divide
evenly, so between programs it is padded, and inside them the padding is cut off.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsntd.pytrees import pad_to, pytree, static
from jsntd.running.memory import release_freed
from jsntd.running.programs import Recipe
from jsntd.running.progress import Report

Found = TypeVar("Found")
Function = TypeVar("Function", bound=Callable[..., object])
_often: set[object] = set()
_SMALL = 10_000  # entries, under which a program takes longer to optimise than all its runs
_LARGE = 4_000_000  # numbers in a call, from which on freed memory is worth handing back


@pytree
@dataclass(frozen=True)
class Shards:
    """A tensor of that `shape`, padded along one mode to a multiple of the number of devices."""

    padded: Array
    shape: tuple[int, ...] = static(())


def _is_shards(node: object) -> bool:
    return isinstance(node, Shards)


def _cropped(node: Any) -> Any:
    return node.padded[tuple(map(slice, node.shape))] if _is_shards(node) else node


def _split(mesh: Mesh, shape: tuple[int, ...]) -> tuple[NamedSharding, list[int]]:
    """The sharding of a tensor along its longest mode, and its padded shape."""
    mode, padded = int(np.argmax(shape)), list(shape)
    padded[mode] += -shape[mode] % mesh.size
    return NamedSharding(mesh, PartitionSpec(*[None] * mode, mesh.axis_names[0])), padded


def _partitioned(function: Callable[..., Found], mesh: Mesh, size: int) -> Callable[..., Found]:
    """`function` on `Shards`. Its results of at least `size` entries are `Shards` too."""

    def placed(leaf: Array) -> Shards | Array:
        if leaf.size < max(size, 2):
            return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, PartitionSpec()))
        sharding, padded = _split(mesh, leaf.shape)
        return Shards(jax.lax.with_sharding_constraint(pad_to(leaf, padded), sharding), leaf.shape)

    def program(*arguments: object) -> Found:
        whole = jax.tree.map(_cropped, arguments, is_leaf=_is_shards)
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            return jax.tree.map(placed, function(*whole))

    return program


def often(function: Function) -> Function:
    """Marks one that is run so many times that it repays optimising, however small the data."""
    _often.add(function)
    return function


def by_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """A function of each row of a matrix, with the rows divided: XLA cannot partition an FFT."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.are_all_axes_auto or mesh.empty:
        return function(rows)
    split = PartitionSpec(mesh.axis_names)
    padded = pad_to(rows, [len(rows) + -len(rows) % mesh.size, rows.shape[1]])
    return jax.shard_map(function, in_specs=split, out_specs=split)(padded)[: len(rows)]


def _on_host(node: Any) -> np.ndarray:
    if _is_shards(node):
        return _cropped(Shards(_on_host(node.padded), node.shape))  # type: ignore[arg-type]
    if isinstance(node, jax.Array) and not (node.is_fully_addressable or node.is_fully_replicated):
        node = multihost_utils.process_allgather(node, tiled=True)
    return np.asarray(node)


@dataclass(frozen=True)
class Devices:
    """Runs programs on tensors of about that `shape`. Only `run` and `get` may look into those.

    If it is `dry`, it only has them compiled, side by side, and answers with ones.
    """

    shape: tuple[int, ...]
    mesh: Mesh | None = None
    report: Report | None = None
    dry: bool = False

    def put(self, tensor: np.ndarray) -> Any:
        if self.mesh is None:
            return jax.device_put(tensor)
        sharding, shape = _split(self.mesh, tensor.shape)
        padded = np.asarray(pad_to(tensor, shape))
        placed = jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__)
        return Shards(placed, tensor.shape)

    def get(self, tree: object) -> Any:
        """The same tree with NumPy arrays."""
        return jax.tree.map(_on_host, tree, is_leaf=_is_shards)

    def run(self, function: Callable[..., Found], *arguments: object) -> Found:
        """Call a pure function as a compiled program."""
        quick = math.prod(self.shape) < _SMALL and function not in _often
        recipe = Recipe(function, effort="quick" if quick else "optimised")
        if sum(np.size(leaf) for leaf in jax.tree.leaves(arguments)) > _LARGE:
            jax.block_until_ready(arguments)
            release_freed()
        if self.mesh is not None:
            recipe = Recipe(function, _partitioned, (self.mesh, math.prod(self.shape)))
        program = recipe.program(arguments, lambda: self.tick("compiling", 0))
        if self.dry:
            return jax.tree.map(lambda a: np.ones(a.shape, a.dtype), program.results)
        return program.ready()(*arguments)

    def tick(self, stage: str, steps: int = 1) -> None:
        if self.report is not None and not (self.dry and steps):
            self.report(stage, steps)
