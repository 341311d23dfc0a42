"""Small tools for the pytrees that every layer passes around."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jsntd import xp

Tree = TypeVar("Tree")
Class = TypeVar("Class", bound=type)
_Structure = tuple[Hashable, tuple[str, ...], tuple[tuple[str, Hashable], ...]]

_tags = itertools.count()


def static(default: object = None) -> Any:
    """A dataclass field that is part of the compiled program, not a traced leaf."""
    return field(default=default, metadata={"static": True})


def pytree(cls: type[Tree]) -> type[Tree]:
    """Register a dataclass under a tree structure that is its own.

    `jax.tree_util.register_dataclass` gives classes with the same fields equal structures, and
    `jit` may then run one's program for the other.
    """
    own = fields(cls)  # type: ignore[arg-type]
    leaves = [entry.name for entry in own if not entry.metadata.get("static")]
    constants = [entry.name for entry in own if entry.metadata.get("static")]
    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

    def flatten(node: Tree) -> tuple[list[object], tuple[Hashable, ...]]:
        held = (getattr(node, name) for name in constants)
        return [getattr(node, name) for name in leaves], (cls.__qualname__, *held)

    def flatten_with_keys(node: Tree) -> tuple[list[tuple[Any, object]], tuple[Hashable, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children)), structure

    def unflatten(structure: Any, children: Iterable[object]) -> Tree:
        return bare_instance(cls, **dict(zip([*constants, *leaves], [*structure[1:], *children])))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def register_fields(cls: Class) -> Class:
    """Register a user's class, as a frozen dataclass unless it makes its own instances."""
    if "__dataclass_fields__" not in vars(cls) and "__init__" not in vars(cls):
        dataclass(frozen=True)(cls)
    own = fields(cls) if is_dataclass(cls) else ()
    constant = {entry.name for entry in own if entry.metadata.get("static")}
    # Without a tag of its own, two classes with equal fields can share one compiled program.
    tag = (cls.__qualname__, next(_tags))

    def flatten(model: object) -> tuple[list[object], _Structure]:
        held = {name: getattr(model, name) for name in [f.name for f in own] or vars(model)}
        moving = tuple(name for name in held if name not in constant)
        constants = tuple((name, held[name]) for name in held if name in constant)
        return [held[name] for name in moving], (tag, moving, constants)

    def unflatten(structure: _Structure, leaves: Iterable[object]) -> object:
        _, moving, constants = structure
        return bare_instance(cls, **dict(zip(moving, leaves)), **dict(constants))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def traced(*values: object) -> bool:
    """Whether any of the values is abstract, so that only its shape can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def library(*values: object) -> ModuleType:
    """`jax.numpy` for abstract values, and NumPy for the rest, where it costs no compilation."""
    return jnp if traced(*values) else np


def array(value: object, dtype: DTypeLike) -> Array:
    """`value` as a leaf of `dtype`. What is concrete stays on the host."""
    return library(value).asarray(value, dtype)


def pad_to(values: Array | np.ndarray, shape: Sequence[int]) -> Array:
    """`values` with zeros added up to `shape`; itself if it has that shape."""
    widths = [(0, int(full) - own) for full, own in zip(shape, values.shape)]
    return library(values).pad(values, widths) if any(map(any, widths)) else values  # type: ignore[return-value]


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees, for one condition."""
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), chosen, other)


def branch(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`select` for large pytrees of like dtypes: one conditional, and no kernel for each leaf."""
    return xp.cond(condition, lambda: chosen, lambda: other)


def lane(tree: Tree, number: int) -> Tree:
    """One trial of a batched pytree."""
    return jax.tree.map(lambda leaf: leaf[number], tree)


def bare_instance(cls: type[Tree], **values: object) -> Tree:
    """An instance whose checks have not run: they would refuse JAX's placeholders."""
    instance = object.__new__(cls)
    for name, value in values.items():
        object.__setattr__(instance, name, value)
    return instance
