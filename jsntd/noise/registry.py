"""How a class becomes a noise model."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable
from typing import TypeVar

import jax

from jsntd.noise.base import Noise
from jsntd.pytrees import bare_instance

Model = TypeVar("Model", bound=type)
_Structure = tuple[Hashable, tuple[str, ...], tuple[tuple[str, Hashable], ...]]
_tags = itertools.count()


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
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    static = {field.name for field in fields if field.metadata.get("static")}
    # Without a tag of its own, two models with equal fields can share one compiled program.
    tag = (cls.__qualname__, next(_tags))

    def flatten(model: Noise) -> tuple[list[object], _Structure]:
        held = {name: getattr(model, name) for name in [f.name for f in fields] or vars(model)}
        traced = tuple(name for name in held if name not in static)
        constants = tuple((name, held[name]) for name in held if name in static)
        return [held[name] for name in traced], (tag, traced, constants)

    def unflatten(structure: _Structure, leaves: Iterable[object]) -> Noise:
        _, traced, constants = structure
        return bare_instance(cls, **dict(zip(traced, leaves)), **dict(constants))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
