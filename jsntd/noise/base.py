"""What every noise model offers, and how a class becomes one."""

import dataclasses
import itertools
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd.noise.newton import newton_prox

Model = TypeVar("Model", bound=type)
_tags = itertools.count()


class Noise:
    """The methods of a noise model. All act entry by entry: `x` is a mean, `y` an observation."""

    def loss(self, x: Array, y: Array) -> Array:
        """The negative log-likelihood of `y` given `x` in nats, up to a term free of `x`."""
        raise NotImplementedError

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        """argmin_x  step * loss(x, y) + (x - v)^2 / 2."""
        return newton_prox(self.loss, v, y, step)

    def sample(self, key: Array, x: Array) -> Array:
        """One draw of the observations whose means are `x`."""
        raise NotImplementedError(
            f"{type(self).__name__} cannot draw data; give it a sample(key, x)"
        )


def check_positive(name: str, value: Any, remedy: str = "") -> None:
    """Refuse numbers that are not positive and finite. Tracers pass."""
    if isinstance(value, jax.core.Tracer):
        return
    found = np.asarray(value)
    if found.dtype.kind not in "iuf" or not np.all((found > 0) & np.isfinite(found)):
        raise ValueError(f"{name} must be positive and finite, not {value}{remedy}")


def check_scale(name: str, value: Any) -> None:
    """Refuse a noise scale that is not positive. None, for one to be estimated, passes."""
    if value is not None:
        check_positive(name, value, "; leave the noise scale out to have it estimated")


def register_noise(cls: Model) -> Model:
    """Class decorator that makes a noise model of any class with a `loss(x, y)` method.

    The class becomes a frozen dataclass, unless it is a dataclass already. Its fields are traced
    leaves, except those declared with `field(metadata={"static": True})`. Without a `prox` it
    gets a safeguarded Newton iteration on `loss`.
    """
    if getattr(cls, "loss", Noise.loss) is Noise.loss:
        raise TypeError(f"{cls.__name__} has no loss; define loss(self, x, y), entry by entry")
    if "__dataclass_fields__" not in vars(cls) and "__init__" not in vars(cls):
        dataclasses.dataclass(frozen=True)(cls)
    for name in ("prox", "sample"):
        if not hasattr(cls, name):
            setattr(cls, name, getattr(Noise, name))
    fields = getattr(cls, "__dataclass_fields__", {})
    static = {name for name, field in fields.items() if field.metadata.get("static")}
    # Without a tag of its own, two models with equal fields can share one compiled program.
    tag = (cls.__qualname__, next(_tags))

    def flatten(model: Any) -> tuple[list[Any], Any]:
        held = {name: getattr(model, name) for name in fields or vars(model)}
        traced = tuple(name for name in held if name not in static)
        constants = tuple((name, held[name]) for name in held if name in static)
        return [held[name] for name in traced], (tag, traced, constants)

    def unflatten(structure: Any, leaves: Any) -> Any:
        _, traced, constants = structure
        model: Any = object.__new__(cls)  # __post_init__ would check JAX's placeholders
        for name, value in (*zip(traced, leaves), *constants):
            object.__setattr__(model, name, value)
        return model

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
