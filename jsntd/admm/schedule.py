"""Numbers that change with the step count."""

from typing import NamedTuple

from jax import Array
from jax.typing import DTypeLike


class Ramp(NamedTuple):
    """`first` until step `begin`, then a straight line to `last` over `steps` more.

    Unlike Optax's schedules it computes in the iterate's dtype, whatever JAX's promotion rules.
    """

    first: float
    last: float
    begin: int
    steps: int

    def __call__(self, iteration: Array, dtype: DTypeLike) -> Array:
        share = ((iteration.astype(dtype) - self.begin) / self.steps).clip(0, 1)
        return self.first + (self.last - self.first) * share
