"""What sets the slices of a tensor apart: their size, their noise and their baseline.

Arrays are (modes, longest), padded as in `tensor.stack`. An entry's value is the product of its
slices' values or, for the baseline, their sum.
"""

from typing import NamedTuple

from jax import Array

from jsntd import xp

_ORDINARY = 1 / 15, 4.0  # sparse factors alone make slices differ this much from a typical one


class Slices(NamedTuple):
    """The step reads these and, but for the baseline, leaves them to the tuning.

    Attributes:
        level: the size of a typical entry, less its baseline.
        magnitude: the size against which rounding is measured.
        levels: each slice's size, relative to a typical one of its mode.
        units: the `levels` in a mode of variables, each with its own units; else 1.
        floors: multiplied, the size of which a share keeps a rate off zero.
        variances: each slice's noise variance, relative to their geometric mean.
        baseline: what is added to the Tucker tensor.
        carrier: (modes, 1): true for the one mode along which the baseline varies, if any.
        neighbours: (2, modes, longest): the observed slice before and after each, or itself.
    """

    level: Array
    magnitude: Array
    levels: Array
    units: Array
    floors: Array
    variances: Array
    baseline: Array
    carrier: Array
    neighbours: Array

    @property
    def sizes(self) -> Array:
        """The `units`, and the part of `levels` that is beyond the ordinary."""
        return self.levels / (self.levels / self.units).clip(*_ORDINARY)

    def precision(self, uneven: Array) -> Array:
        """Each slice's relative precision, if the noise is taken to be `uneven`."""
        return xp.where(uneven, 1 / self.variances, 1)


def even_slices(level: Array, magnitude: Array, lengths: Array, longest: int) -> Slices:
    """Slices that are all alike."""
    ones, own = xp.ones((len(lengths), longest), level.dtype), xp.arange(longest, dtype=xp.int32)
    steps = xp.array([-1, 1], xp.int32)[:, None, None]
    beside = own[None, None] + steps
    neighbours = xp.where(beside < lengths[None, :, None], beside.clip(0), own[None, None])
    carrier = xp.zeros((len(lengths), 1), bool)
    return Slices(
        level,
        magnitude,
        ones,
        ones,
        xp.updated(ones, 0, level),
        ones,
        0 * ones,
        carrier,
        neighbours,
    )
