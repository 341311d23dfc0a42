"""Main effects: one number per slice, multiplied or added over the modes."""

from jax import Array

from jsntd import xp
from jsntd.data.observations import Observations
from jsntd.tensor import divide

_SWEEPS, _SETTLED = 12, 0.05  # the effects only set weights, for which 5% is plenty
_DAMPING = 0.85  # all modes move at once, and may each correct the same error
_ADDITIVE_SWEEPS = 4


def product_effects(data: Observations, terms: Array, cushion: Array) -> tuple[Array, Array]:
    """A number, and (modes, longest) ratios to it, whose product follows nonnegative `terms`.

    Each entry counts by its ratio to that product, so that no large slice decides for the rest.
    For counts, `cushion` is one count, below which the ratios are too noisy for that.
    """
    half = xp.where(cushion > 0, 0.5, 0).astype(terms.dtype)  # an empty slice has a rate too

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        base, effects, _, count = carry
        expected = base * data.spread(effects, xp.multiply)
        weight = 1 / (expected + cushion)
        got, wanted = data.by_slice(terms * weight), data.by_slice(expected * weight)
        overall = xp.where(got[0].sum() > 0, divide(got[0].sum(), wanted[0].sum()), 1)
        ratio = xp.where(got + half > 0, divide(got + half, overall * wanted + half), 1)
        moved = xp.abs(xp.log(ratio * overall)).max()
        return base * overall, effects * ratio ** xp.where(count, _DAMPING, 1), moved, count + 1

    base = divide(data.total(terms), data.count())
    ones = xp.ones((len(data.shape), max(data.shape)), terms.dtype)
    start = xp.where(base > 0, base, 1), ones, ones[0, 0], xp.int32(0)
    end = xp.while_loop(lambda now: (now[2] > _SETTLED) & (now[3] < _SWEEPS), sweep, start)
    return end[0], end[1]


def sum_effects(data: Observations) -> Array:
    """(modes, longest) effects whose sum follows the values, by least squares."""
    counts = data.by_slice(xp.ones_like(data.values))

    def sweep(_: Array, effects: Array) -> Array:
        sums = data.by_slice(data.values - data.spread(effects, xp.add))
        overall = divide(sums[0].sum(), counts[0].sum())
        return effects + _DAMPING * divide(sums - overall * counts, counts) + overall / len(sums)

    return xp.repeated(_ADDITIVE_SWEEPS, sweep, 0 * counts)


def weighted_modes(data: Observations) -> Array:
    """(modes, 1): true where the user's weights differ between slices, and so state their noise."""
    if data.precision is None:
        return xp.zeros((len(data.shape), 1), bool)
    logs = xp.log(data.precision) + xp.zeros_like(data.values)
    counts = data.by_slice(xp.ones_like(logs))
    means = divide(data.by_slice(logs), counts)
    most, least = (xp.where(counts > 0, a, -xp.inf).max(1, keepdims=True) for a in (means, -means))
    return most + least > _SETTLED


def upper_quartile(values: Array, among: Array) -> Array:
    """(modes, 1): that of each mode's marked values, or 1 if there are none.

    It stands for a typical slice. The median would be an empty one in sparse data.
    """
    place = (3 * among.sum(1, keepdims=True, dtype=xp.int32) - 1) // 4
    ranked = xp.sort(xp.where(among, values, xp.inf), 1)
    found = xp.take_along_axis(ranked, place.clip(0), 1)
    return xp.where(among.any(1, keepdims=True), found, 1)
