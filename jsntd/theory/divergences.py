"""How far apart the laws of one observation are under two values of its entry."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jsntd.theory.checks import Family, NoiseLike, family_and_scale, real_array

Array = NDArray[np.float64]


def kl_divergence(noise: NoiseLike, x: ArrayLike, y: ArrayLike) -> Array:
    """KL(p_x || p_y) in nats, entry by entry, for the means `x` and `y`.

    The divergence between two tensors is the sum. It is infinite where a Poisson rate `y` is zero
    and `x` is not.
    """
    family, scale = family_and_scale(noise)
    x, y = _means(family, x, y)
    if family == "poisson":
        return _poisson_kl(x, y)
    gap = np.abs(x - y) / scale
    return gap**2 / 2 if family == "gaussian" else gap + np.expm1(-gap)


def hellinger_affinity(noise: NoiseLike, x: ArrayLike, y: ArrayLike, *, log: bool = False) -> Array:
    """The integral of sqrt(p_x p_y), entry by entry, for the means `x` and `y`.

    The affinity between two tensors is the product, which underflows: sum the `log=True` values.
    """
    family, scale = family_and_scale(noise)
    x, y = _means(family, x, y)
    if family == "poisson":
        exponent = -((np.sqrt(x) - np.sqrt(y)) ** 2) / 2
    else:
        half = np.abs(x - y) / (2 * scale)
        exponent = -(half**2) / 2 if family == "gaussian" else np.log1p(half) - half
    return exponent if log else np.exp(exponent)


def _means(family: Family, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    x, y = real_array("x", x), real_array("y", y)
    try:
        x, y = np.broadcast_arrays(x, y)
    except ValueError:
        raise ValueError(
            f"x has shape {np.shape(x)} and y {np.shape(y)}; pass shapes that broadcast"
        ) from None
    if family == "poisson" and ((x < 0).any() or (y < 0).any()):
        raise ValueError("x or y holds a negative Poisson rate; pass rates of at least 0")
    return x, y


def _poisson_kl(x: Array, y: Array) -> Array:
    # Each formula is evaluated everywhere and kept only where it is defined.
    with np.errstate(all="ignore"):
        # Close rates cancel to second order, which a difference of logarithms would not resolve.
        log_ratio = np.where(np.abs(x - y) < y / 2, np.log1p((x - y) / y), np.log(x) - np.log(y))
        return np.maximum(np.where(x > 0, x * log_ratio, 0.0) + (y - x), 0.0)
