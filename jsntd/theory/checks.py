"""Turn the arguments of the bounds into Python numbers that meet the theorems' assumptions."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jsntd.noise import Gaussian, Laplace, Noise, Poisson

NoiseLike = Noise | str
Family = Literal["gaussian", "laplace", "poisson"]


class Sizes(NamedTuple):
    """The dimensions of a completion problem."""

    shape: list[int]
    rank: list[int]
    nnz: list[float]
    n_observed: float

    @property
    def unknowns(self) -> float:
        """Entries of the core plus nonzeros of the factors."""
        return math.prod(self.rank) + sum(self.nnz)


def real_array(name: str, value: ArrayLike) -> NDArray[np.float64]:
    remedy = f"{name} must hold finite real numbers, got {value!r}; pass concrete values"
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{remedy}, outside jit and vmap") from error
    if array.dtype.kind in "bcOSUmM" or not np.isfinite(array).all():
        raise ValueError(remedy)
    return array.astype(np.float64)


def scalar(name: str, value: ArrayLike) -> float:
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; pass a single number")
    return float(array)


def positive(name: str, value: ArrayLike) -> float:
    number = scalar(name, value)
    if number <= 0:
        raise ValueError(f"{name} is {number:g}; pass a positive number")
    return number


def at_least(name: str, value: ArrayLike, least: float) -> float:
    number = scalar(name, value)
    if number < least:
        raise ValueError(f"{name} is {number:g}; pass a number of at least {least:g}")
    return number


def per_mode(name: str, value: ArrayLike, order: int) -> list[float]:
    array = real_array(name, value)
    if array.shape not in ((), (order,)):
        raise ValueError(
            f"{name} has shape {array.shape} for {order} modes; pass one number, or one per mode"
        )
    return np.broadcast_to(array, (order,)).tolist()


def amplitudes(a: ArrayLike, order: int) -> list[float]:
    return [positive("a", value) for value in per_mode("a", a, order)]


def tensor_shape(shape: ArrayLike) -> list[int]:
    array = real_array("shape", shape)
    if array.ndim != 1 or array.size < 3 or (array < 2).any() or (array % 1).any():
        raise ValueError(
            f"the bounds do not cover shape {shape!r}; pass three or more integers, each at least 2"
        )
    return [int(n) for n in array]


def tucker_rank(rank: ArrayLike, shape: list[int]) -> list[int]:
    ranks = per_mode("rank", rank, len(shape))
    if any(r % 1 or not 1 <= r <= n for r, n in zip(ranks, shape)):
        raise ValueError(
            f"rank {rank!r} does not fit shape {tuple(shape)}; "
            "pass integers from 1 to the size of each mode"
        )
    return [int(r) for r in ranks]


def problem_sizes(shape: ArrayLike, rank: ArrayLike, nnz: ArrayLike, n_observed: float) -> Sizes:
    dims = tensor_shape(shape)
    ranks = tucker_rank(rank, dims)
    counts = per_mode("nnz", nnz, len(dims))
    for mode, (n, r, count) in enumerate(zip(dims, ranks, counts)):
        if not 0 <= count <= n * r:
            raise ValueError(
                f"nnz is {count:g} for the {n} x {r} factor of mode {mode}; "
                f"pass its number of nonzeros, from 0 to {n * r}"
            )
    m, fewest, most = scalar("n_observed", n_observed), 2 ** len(dims), math.prod(dims)
    if not fewest <= m <= most:
        raise ValueError(
            f"n_observed is {m:g}; pass a count of entries (not a ratio) from {fewest} to {most}"
        )
    return Sizes(dims, ranks, counts, m)


def family_and_scale(noise: NoiseLike) -> tuple[Family, float]:
    """The kind of noise and its scale, which is 1 for Poisson counts."""
    name = noise.lower() if isinstance(noise, str) else None
    if isinstance(noise, Poisson) or name == "poisson":
        return "poisson", 1.0
    if isinstance(noise, Gaussian) and noise.sigma is not None:
        return "gaussian", positive("sigma", noise.sigma)
    if isinstance(noise, Laplace) and noise.scale is not None:
        return "laplace", positive("scale", noise.scale)
    if isinstance(noise, Gaussian | Laplace) or name in ("gaussian", "laplace"):
        raise ValueError(
            f"noise {noise!r} has no scale, and there are no data to estimate it from; "
            "pass the scale, as in Gaussian(sigma=0.1) or Laplace(scale=0.01)"
        )
    raise ValueError(
        f"there is no formula for noise {noise!r}; pass Gaussian(sigma), Laplace(scale) or "
        "Poisson(), or use hellinger_bound, which holds for any likelihood"
    )


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError("the result overflows float64; express the inputs in units nearer to 1")
    return value
