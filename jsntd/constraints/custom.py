"""A user's own constraint."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.constraints.proximal import Proximal
from jsntd.pytrees import pytree, register_fields

Own = TypeVar("Own", bound=type)

SHORT_STEP = 1e-9  # at which a prox is the projection on its set


def register_constraint(cls: Own) -> Own:
    """Class decorator that makes a constraint of any class with a `prox(factor, step)` method.

    That returns the array which minimises `step * penalty(a) + ||a - factor||^2 / 2`; for a set,
    its nearest point. It is written in `jax.numpy`, and sees the whole factor at its true size.
    Set `scalable = True` in the class if a column may be multiplied by any positive number.

    The class becomes a frozen dataclass, unless it is a dataclass already. Its fields are traced
    leaves, except those declared with `field(metadata={"static": True})`.
    """
    if not callable(getattr(cls, "prox", None)):
        raise TypeError(f"{cls.__name__} has no prox; define prox(self, factor, step)")
    return register_fields(cls)


@pytree
@dataclass(frozen=True)
class Custom(Proximal):
    """A user's prox with the default answers. Its own names cannot clash with them."""

    own: Any = None
    unit: Any = 1.0  # in which the solver holds the block

    name = property(lambda self: f"custom:{type(self.own).__name__}")

    def prox(self, factor: Array, step: Any) -> Array:
        given = jnp.asarray(factor * self.unit)
        found = self.own.prox(given, jnp.max(jnp.asarray(step * self.unit**2)))
        return jnp.asarray(found, given.dtype) / self.unit

    def metric(self, curvature: Array) -> Array:
        """It takes one step for all entries."""
        return jnp.full_like(curvature, curvature.mean())

    def scalable(self) -> bool:
        return getattr(type(self.own), "scalable", False) is True

    def check(self, shape: tuple[int, ...], block: str) -> None:
        name, probe = type(self.own).__name__, jax.ShapeDtypeStruct(shape, np.float32)
        try:
            found = jax.eval_shape(self.prox, probe, np.float32(1)).shape
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"the prox of {name} fails on {block}, of shape {shape}: {error}"
            ) from error
        if found != shape:
            raise ValueError(f"the prox of {name} turns {block}, of shape {shape}, into {found}")

    def with_sign(self, shape: tuple[int, ...]) -> "Custom":
        """`signed` if the prox leaves anything negative of a block that mostly is."""
        probe = np.random.default_rng(0).normal(-1, 1, shape).astype(np.float32)
        found = jax.jit(Custom.prox)(self, probe, np.float32(SHORT_STEP))
        return replace(self, signed=found.min() < 0)
