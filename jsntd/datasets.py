"""The paper's synthetic tensors, and noisy, partial observations of any tensor.

Both functions are pure in their key, so they run under `jit` and `vmap`.
"""

import functools
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jsntd.data.inputs import working_dtype
from jsntd.fitting import options
from jsntd.noise import Noise, check_noise, likelihood
from jsntd.pytrees import traced
from jsntd.tensor import Factors, tucker

__all__ = ["Synthetic", "observe", "synthetic"]

_TRUTH_STREAM, _OBSERVATION_STREAM = 0, 1  # stored sweeps rest on these numbers


class Synthetic(NamedTuple):
    """A tensor, and the core and factors that multiply out to it."""

    tensor: Array
    core: Array
    factors: Factors


def _stream(key: options.Seed, purpose: int) -> Array:
    """A key for one purpose, so that a tensor and its observations may share a seed."""
    dtype = getattr(key, "dtype", None)
    if isinstance(key, (int, numbers.Integral)):
        key = jax.random.key(options.seed_bits(key))
    elif dtype is not None and jnp.issubdtype(dtype, jnp.integer) and key.ndim == 0:
        key = jax.random.key(key)
    elif dtype is None or not (dtype == np.uint32 or jnp.issubdtype(dtype, jax.dtypes.prng_key)):
        raise ValueError(f"key must be an integer or a JAX random key, not {key!r}")
    return jax.random.fold_in(key, purpose)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _draw(key: Array, shape: tuple[int, ...], rank: tuple[int, ...], counts: Array) -> Synthetic:
    sizes = [n * r for n, r in zip(shape, rank)]
    # One draw serves all blocks, as each call of the generator is slow to compile.
    draws = 1 - jax.random.uniform(key, (2 * sum(sizes) + int(np.prod(rank)),))
    *parts, core = jnp.split(draws, 2 * np.cumsum(sizes))
    factors = []
    for mode, part in enumerate(parts):
        values, lots = part.reshape(2, -1)
        chosen = jnp.argsort(lots) < counts[mode]
        factors.append(jnp.where(chosen, values, 0).reshape(shape[mode], rank[mode]))
    return Synthetic(tucker(core.reshape(rank), factors), core.reshape(rank), tuple(factors))


def synthetic(
    key: options.Seed,
    shape: Sequence[int],
    rank: int | Sequence[int],
    density: ArrayLike | Sequence[float] = 0.3,
) -> Synthetic:
    """A Tucker tensor with a uniform core and sparse uniform factors, all entries at most 1.

    Args:
        key: an integer or a JAX random key.
        shape: the length of each of two or more modes.
        rank: one number, or one per mode.
        density: one number, or one per mode. An (n, r) factor has exactly
            `round(density * n * r)` nonzeros, at random places.
    """
    if np.ndim(shape) != 1:
        raise ValueError(f"shape is {shape!r}; give one length per mode, such as (20, 20, 20)")
    lengths = tuple(options.check_count("each length in shape", n) for n in shape)
    options.check_shape(lengths)
    ranks = options.check_rank(rank, lengths)
    shares = options.check_number("density", density, float, len(lengths))
    counts = (shares * np.array(lengths) * np.array(ranks)).round().astype(np.int32)
    if not traced(shares) and (shares.max() > 1 or counts.min() < 1):
        raise ValueError(
            f"density is {density}; it must be at most 1, and leave each factor a nonzero"
        )
    return _draw(_stream(key, _TRUTH_STREAM), lengths, ranks, counts)


@jax.jit
def _observe(key: Array, tensor: Array, noise: Noise, ratio: Array) -> Array:
    noise_key, mask_key = jax.random.split(key)
    seen = jax.random.uniform(mask_key, tensor.shape, tensor.dtype) < ratio
    return jnp.where(seen & ~jnp.isnan(tensor), noise.sample(noise_key, tensor), jnp.nan)


def check_sampling(noise: Noise, ratio: ArrayLike, dtype: DTypeLike) -> Array:
    """Refuse a noise model or a ratio that cannot be drawn from; return the ratio."""
    if likelihood(noise).incomplete:
        raise ValueError(f"drawing noise needs its scale; pass {type(noise).__name__}(0.1), say")
    share = options.check_number("ratio", ratio, dtype)
    if not traced(share) and not 0 < share <= 1:
        raise ValueError(f"ratio is {ratio}; give the share of entries to observe, in (0, 1]")
    return share


def observe(key: options.Seed, tensor: ArrayLike, noise: str | Noise, ratio: ArrayLike) -> Array:
    """Draw noisy entries, and keep each with probability `ratio`; the rest are NaN.

    Under one key, a higher ratio keeps the entries of a lower one, with the same noise.

    Args:
        key: an integer or a JAX random key.
        tensor: the true means. NaN entries stay missing.
        noise: a noise model with its scale, such as `Gaussian(0.1)`, or "poisson".
        ratio: the probability, in (0, 1].
    """
    noise = check_noise(noise)
    means = tensor if isinstance(tensor, jax.Array) else np.asarray(tensor)
    dtype = working_dtype(means)
    share = check_sampling(noise, ratio, dtype)
    if not traced(means):
        if np.isinf(means).any():
            raise ValueError("tensor holds infinite values; set them to NaN")
        low, high, _ = likelihood(noise).support
        if (below := (np.asarray(means) < low).any()) or (np.asarray(means) > high).any():
            name = type(noise).__name__
            kind = f"negative {name} rates" if below else f"{name} means above {high:g}"
            raise ValueError(f"tensor holds {kind}; clip them, or use another noise")
    return _observe(_stream(key, _OBSERVATION_STREAM), means.astype(dtype), noise, share)
