"""A noise model as a name and numbers, which is all that a file holds of it."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import numpy as np

from jsntd.noise.base import Noise
from jsntd.noise.names import NAMED

_CUSTOM = "custom:"


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class SavedNoise:
    """Stands for a user's own noise model in a loaded result: its class's name and its fields."""

    name: str
    parameters: Mapping[str, object]

    @property
    def prox(self) -> NoReturn:
        """Every fit asks for this before it compiles anything."""
        given = ", ".join(f"{key}={value!r}" for key, value in self.parameters.items())
        raise ValueError(
            f"the model's noise is a user's own {self.name}, whose code is not in the file; "
            f"give it again, as in jsntd.load(path, noise={self.name}({' '.join(given.split())}))"
        )


def describe(noise: Noise | SavedNoise) -> tuple[str, dict[str, np.ndarray]]:
    """The name of a noise model, and those of its fields that are numbers or text."""
    if isinstance(noise, SavedNoise):
        name, fields = _CUSTOM + noise.name, dict(noise.parameters)
    else:
        known = {kind: name for name, kind in NAMED.items()}
        name = known.get(type(noise), _CUSTOM + type(noise).__name__)
        keys = getattr(noise, "__dataclass_fields__", None) or getattr(noise, "__dict__", ())
        fields = {key: getattr(noise, key, None) for key in keys}
    stored = {}
    for key, value in fields.items():
        with contextlib.suppress(TypeError, ValueError):
            if (array := np.asarray(value)).dtype.kind in "biufU":
                stored[key] = array
    return name, stored


def rebuild(name: str, stored: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `describe`, as far as a file allows."""
    fields = {key: array if array.ndim else array.item() for key, array in stored.items()}
    if name.startswith(_CUSTOM):
        return SavedNoise(name.removeprefix(_CUSTOM), fields)
    if name not in NAMED:
        raise ValueError(f"its noise {name!r} is unknown")
    return NAMED[name](**fields)


def short_noise(noise: Noise) -> str:
    """A noise model with its numbers rounded."""
    shown = {k: v for k, v in vars(noise).items() if isinstance(v, (int, float, np.ndarray))}
    numbers = [
        f"{k}=array" if isinstance(v, np.ndarray) else f"{k}={v:.3g}" for k, v in shown.items()
    ]
    return f"{type(noise).__name__}({', '.join(numbers)})"
