"""A user's likelihood, in the form that the solver expects of its own.

The solver's readings become the means that they each speak for, in the solver's units. The real
ones, and the model's arrays of one number for each, are kept beside them.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.base import Noise, Stored
from jsntd.noise.likeliest import likeliest
from jsntd.noise.newton import newton_prox
from jsntd.pytrees import bare_instance, library, pytree, static, traced

_CHUNK = 2**15  # readings at a time, so that one small program serves all data
_PROBE = jax.ShapeDtypeStruct((10_007,), np.float32)  # of a length that no field has by chance


def any_prox(self: Noise, v: Array, y: Array, step: ArrayLike) -> Array:
    """argmin_x  step * loss(x, y) + (x - v)^2 / 2, by a safeguarded Newton iteration."""
    v, y = jnp.broadcast_arrays(v * 1.0, y * 1.0)
    return newton_prox(lambda x, _: self.loss(x, y), v, likeliest(self.loss, y), step)


def with_fields(noise: Any, fields: Mapping[str, Any]) -> Any:
    """A copy of any noise model with other values."""
    return bare_instance(type(noise), **vars(noise) | dict(fields)) if fields else noise


def entrywise_names(noise: Noise) -> tuple[str, ...]:
    """The fewest array fields that must have the data's shape. Others are tables of the loss."""
    arrays = {
        name: own for name, own in getattr(noise, "__dict__", {}).items() if getattr(own, "ndim", 0)
    }
    fault: object = ""
    for count in range(len(arrays) + 1):
        for names in itertools.combinations(arrays, count):
            probes = {
                name: _PROBE.update(dtype=getattr(arrays[name], "dtype", np.float32))
                for name in names
            }
            try:
                shape = jax.eval_shape(
                    type(noise).loss, with_fields(noise, probes), _PROBE, _PROBE
                ).shape
            except (TypeError, ValueError, IndexError) as error:
                fault = f"it raised {type(error).__name__}: {str(error).splitlines()[0]}"
                continue
            if shape == _PROBE.shape:
                return names
            fault = f"for a vector of readings it gave shape {shape}"
    raise ValueError(
        f"{type(noise).__name__}.loss must give one number for each reading, with jax.numpy and "
        f"jnp.where in the place of NumPy and `if`; {fault}"
    )


@jax.jit
def _likeliest(noise: "Custom", fields: tuple[Array, ...]) -> Array:
    noise, fields = jax.lax.stop_gradient((noise, fields))
    return likeliest(noise.bound(fields).own.loss, fields[0])


@pytree
@dataclass(frozen=True)
class Custom(Noise):
    """A user's loss and prox, whose own names cannot clash with those of `Noise`.

    Attributes:
        own: without its `entrywise` fields, until it is `bound`.
        readings: the real ones, once it is.
    """

    own: Noise
    unit: Any = 1.0
    readings: Array | None = None
    entrywise: tuple[str, ...] = static(())

    @classmethod
    def of(cls, noise: Noise) -> Self:
        names = entrywise_names(noise)
        return cls(with_fields(noise, dict.fromkeys(names)), entrywise=names)

    def loss(self, x: Array, y: Array) -> Array:
        return self.own.loss(x * self.unit, y if self.readings is None else self.readings)

    score = xp.in_jax(Noise.score)

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        if type(self.own).prox is any_prox:
            return newton_prox(self.loss, v, y, step)
        y = y if self.readings is None else self.readings
        return self.own.prox(v * self.unit, y, step * self.unit**2) / self.unit

    def in_units(self, unit: ArrayLike) -> Self:
        return replace(self, unit=self.unit * unit)

    def bound(self, fields: tuple[Array, ...]) -> Self:
        own = with_fields(self.own, dict(zip(self.entrywise, fields[1:])))
        return replace(self, own=own, readings=fields[0])

    def stored(self, values: Any, weights: Any, observed: Any, arrays: Mapping[str, Any]) -> Stored:
        """Gaps get the fields of the first reading, so that the loss is finite there too."""
        fields = values, *(arrays[name] for name in self.entrywise)
        on = library(fields, observed)
        fields = tuple(on.where(observed, a, a.ravel()[observed.argmax()]) for a in fields)
        if traced(fields, self):
            means = _likeliest(self, fields)
        else:
            means = np.zeros(observed.shape, fields[0].dtype)
            means[observed] = self._checked_means([a[observed] for a in fields])
        return Stored(library(means).where(observed, means, 0), weights, fields)

    def _checked_means(self, fields: list[np.ndarray]) -> np.ndarray:
        means = np.empty(len(fields[0]))
        for start in range(0, len(means), _CHUNK):
            part = slice(start, start + _CHUNK)
            chunk = tuple(np.resize(a[part], _CHUNK) for a in fields)
            means[part] = np.asarray(_likeliest(self, chunk))[: len(means[part])]
        if not (bad := ~np.isfinite(means)).any():
            return means
        first = bad.argmax()
        others = "".join(f" and {k}={a[first]:g}" for k, a in zip(self.entrywise, fields[1:]))
        fault = (
            "is not finite at any mean; set such readings to NaN, or mend the loss"
            if np.isnan(means[first])
            else "falls without end as the mean grows; it must be the negative log-likelihood"
        )
        raise ValueError(
            f"{type(self.own).__name__}.loss, for y={fields[0][first]:g}{others}, {fault}"
        )
