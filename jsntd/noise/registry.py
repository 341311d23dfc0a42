"""How a class becomes a noise model."""

from typing import TypeVar, dataclass_transform

from jsntd.noise.base import Noise
from jsntd.noise.custom import any_prox
from jsntd.pytrees import register_fields

Model = TypeVar("Model", bound=type)


@dataclass_transform(frozen_default=True)
def register_noise(cls: Model) -> Model:
    """Class decorator that makes a noise model of any class with a `loss(x, y)` method.

    The class becomes a frozen dataclass, unless it is a dataclass already. Its fields are traced
    leaves, except those declared with `field(metadata={"static": True})`. Without a `prox` it
    gets a safeguarded Newton iteration on `loss`. A field may be an array with a number for each
    reading.
    """
    if getattr(cls, "loss", Noise.loss) is Noise.loss:
        raise TypeError(f"{cls.__name__} has no loss; define loss(self, x, y), entry by entry")
    for name, default in (("prox", any_prox), ("sample", Noise.sample)):
        if not hasattr(cls, name):
            setattr(cls, name, default)
    return register_fields(cls)
