"""The prior on the rows of the factors: a mean, a spread, and a likeness of neighbouring rows.

In a suitable basis each column is a first-order autoregression about its own mean,
with its own variance and correlation, all learned by EM. Without correlation, rows are shrunk
towards the mean row. With it, they are shrunk towards their neighbours.
Arrays hold one padded matrix per mode (see `tensor.stack`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsntd import xp
from jsntd.priors.slices import Slices
from jsntd.tensor import divide, einsum, root

NEVER, IF_EVIDENT, ALWAYS = range(3)  # whether a mode's rows are taken to be in order
_MOST_VARIANCE = 10.0  # times that of the point values
_MOST_CORRELATION = 0.995  # keeps the innovations' variance well above rounding error


class RowPrior(NamedTuple):
    """a (ridge + inner * links) a / 2 - pull a for a row a of ordinary size.

    Attributes:
        ridge, inner: (modes, r, r); the second counts once for each neighbour after the first.
        pull: (modes, longest, r): from the mean and from the neighbours, as they last were.
        variance, correlation: (modes, r): of each component, strongest first; the variance is
            relative to the component's second moment.
        smoothness: (modes,): the correlation, averaged by how well the components are known.
    """

    ridge: Array
    inner: Array
    pull: Array
    variance: Array
    correlation: Array
    smoothness: Array

    def on_rows(
        self, slices: Slices, mode: int, length: int, rank: int
    ) -> tuple[list[tuple[Array, Array]], Array]:
        """What it adds to a factor's equations: matrices with their multiples, and (r, n)."""
        ridge, inner = (m[mode, :rank, :rank] for m in (self.ridge, self.inner))
        links = _linked(slices).sum(0, dtype=ridge.dtype)[mode, :length] - 1
        sizes = slices.sizes[mode, :length]
        terms = [(ridge, 1 / sizes**2), (inner, links / sizes**2)]
        return terms, self.pull[mode, :length, :rank].T / sizes[None]

    def rescaled(self, sizes: Array) -> "RowPrior":
        """The same prior for columns that are divided by `sizes`."""
        both = sizes[:, None] * sizes[:, :, None]
        return self._replace(
            ridge=self.ridge * both, inner=self.inner * both, pull=self.pull * sizes[:, None]
        )

    def rebased(self, inverse: Array) -> "RowPrior":
        """The same prior for factors that are multiplied by the inverse of `inverse`."""
        both = einsum("kai,pkij,kbj->pkab", inverse, xp.stack([self.ridge, self.inner]), inverse)
        pull = einsum("kni,kia->kna", self.pull, xp.apart(inverse.swapaxes(1, 2)))
        return self._replace(ridge=both[0], inner=both[1], pull=pull)


def flat_rows(stacked: Array) -> RowPrior:
    """No prior, for these stacked factors."""
    order, _, rank = stacked.shape
    zero = xp.zeros((order, rank, rank), stacked.dtype)
    return RowPrior(zero, zero, 0 * stacked, zero[:, 0] + 1, zero[:, 0], zero[:, 0, 0])


def _linked(slices: Slices) -> Array:
    return slices.neighbours != jnp.arange(slices.levels.shape[1], dtype=jnp.int32)[None, None]


def _in_order(correlation: Array, reliability: Array, pairs: Array) -> Array:
    """Whether neighbours are more alike than chance makes them once in a thousand times.

    The likelihood ratios of the positive correlations add up to about half a chi-square.
    """
    evidence = jnp.sum(-reliability * pairs * jnp.log1p(-(correlation.clip(0, 0.999) ** 2)), 1)
    return evidence > reliability.sum(1) / 2 + 2.5 * jnp.sqrt(reliability.sum(1)) + 6


def update_rows(
    old: RowPrior,
    white: Array,
    precision: Array,
    weights: Array,
    slices: Slices,
    *,
    temperature: Array,
    smooth: Array,
) -> tuple[RowPrior, Array]:
    """One EM step. Returns also (modes, r): the variance of a row of weight 1, at temperature 1.

    All of it is in the basis of `white`.

    Args:
        white: the stacked factors, in a basis whose columns have a second moment of 1.
        precision: (modes, r): what the data say of each component in a row of weight 1.
        weights: (modes, longest): each row's; a row of weight 0 takes no part.
        smooth: (modes,): `NEVER`, `IF_EVIDENT` or `ALWAYS`.
    """
    dtype, sizes = white.dtype, slices.sizes[:, :, None]
    seen, weights = (weights > 0).astype(dtype)[:, :, None], weights[:, :, None] * sizes**2
    count, rows = seen.sum(1).clip(1), white / sizes
    linked = _linked(slices).astype(dtype)[..., None] * seen[None]
    pairs = linked[1].sum(1).clip(1)
    mean = jnp.sum(rows * seen, 1) / count
    own = (rows - mean[:, None]) * seen
    beside = linked * jnp.take_along_axis(
        own[None], slices.neighbours[..., None], 2, mode="promise_in_bounds"
    )
    point, lagged = jnp.sum(own**2, 1) / count, jnp.sum(own * beside[1], 1) / pairs

    # A row's posterior variance is taken from an infinite chain of rows of its weight.
    rho, floor = old.correlation[:, None], jnp.finfo(dtype).eps
    second = 1 / weights.sum(1).clip(floor)
    # Once a component has faded, a relative variance above 1 would grow it geometrically.
    relative = jnp.minimum(old.variance, 1 + _MOST_VARIANCE * point / second)
    stiffness = temperature / (relative * second)[:, None] / (1 - rho**2)
    data = weights * precision[:, None]
    width = root(data + stiffness * (1 - rho) ** 2) * root(data + stiffness * (1 + rho) ** 2)
    posterior = divide(seen, width)
    lag_correlation = divide(2 * rho * stiffness, data + stiffness * (1 + rho**2) + width)

    mean_posterior = temperature * posterior.sum(1) / count
    # The mean is not known exactly either, which keeps a short mode's variance off zero.
    variance = point + mean_posterior + (mean / count) ** 2 + floor * second
    lag = lagged + temperature * jnp.sum(posterior * lag_correlation, 1) / count
    reliability = jnp.where(precision > 0, point / variance, 0)
    evident = _in_order(divide(lagged, point), reliability, pairs)
    ordered = (smooth == ALWAYS) | ((smooth == IF_EVIDENT) & evident)
    rho = jnp.where(ordered[:, None], (lag / variance).clip(0, _MOST_CORRELATION), 0)

    stiffness = jnp.where(precision > 0, temperature / variance / (1 - rho**2), 0)
    links = linked[0] + linked[1] - 1
    pull = mean[:, None] * (1 + rho[:, None] ** 2 * links) + rho[:, None] * (beside[0] + beside[1])
    eye = jnp.eye(white.shape[2], dtype=dtype)[None]
    new = RowPrior(
        ridge=eye * stiffness[:, None],
        inner=eye * (stiffness * rho**2)[:, None],
        pull=stiffness[:, None] * pull,
        variance=variance / second,
        correlation=rho,
        smoothness=divide(jnp.sum(rho * precision * point, 1), jnp.sum(precision * point, 1)),
    )
    return new, jnp.where(precision > 0, jnp.sum(weights * posterior, 1) / count, 0)
