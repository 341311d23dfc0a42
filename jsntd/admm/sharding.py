"""Lets pure functions take arrays that are sharded on explicit mesh axes.

Explicit axes want every contraction to say how its result is sharded. Here they are made
automatic for the length of the call, so that the compiler decides.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

Found = TypeVar("Found")


def on_any_axes(function: Callable[..., Found]) -> Callable[..., Found]:
    """`function` of pytrees. Results of the data's shape are sharded as it is, the rest whole."""

    @functools.wraps(function)
    def call(*arguments: object, **named: object) -> Found:
        leaves = jax.tree.leaves((arguments, named))
        kinds = [jax.typeof(leaf) for leaf in leaves if isinstance(leaf, jax.Array)]
        explicit = [kind for kind in kinds if kind.sharding.mesh.explicit_axes]
        if not explicit:
            return function(*arguments, **named)
        data = max(explicit, key=lambda kind: (any(kind.sharding.spec), kind.size))
        whole = NamedSharding(data.sharding.mesh, PartitionSpec())

        def plain(arguments: tuple[object, ...], named: dict[str, object]) -> Found:
            return function(*arguments, **named)

        shapes = jax.eval_shape(jax.sharding.auto_axes(plain, out_sharding=whole), arguments, named)
        shardings = jax.tree.map(
            lambda a: data.sharding if a.shape == data.shape else whole, shapes
        )
        return jax.sharding.auto_axes(plain, out_sharding=shardings)(arguments, named)

    return call
