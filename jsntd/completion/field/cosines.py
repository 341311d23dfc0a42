"""The orthonormal cosine transform along the last axis, by Makhoul's reordering.

`jax.scipy.fft` takes a complex FFT for it. The real one here needs a third of the time.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.devices import by_rows

_RADICES = (2, 3, 5, 7, 11, 13)


def fast_length(least: int, grain: int) -> int:
    """The first multiple of `grain` from `least` on with no large prime factor."""
    for length in itertools.count(least + -least % grain, grain):
        rest = length
        for radix in _RADICES:
            while rest % radix == 0:
                rest //= radix
        if rest == 1:
            break
    return length


def cosine_matrix(length: int) -> np.ndarray:
    """The same transform as a matrix, with one cosine in each column."""
    waves = np.cos(np.pi * (np.arange(length)[:, None] + 0.5) * np.arange(length) / length)
    return (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)


def _twiddles(length: int) -> np.ndarray:
    waves = np.arange(length // 2 + 1)[None]
    size = np.sqrt(np.where(waves > 0, 2, 1) / length)
    return (size * np.exp(-0.5j * np.pi * waves / length)).astype(np.complex64)


def _forward(rows: Array) -> Array:
    length = rows.shape[1]
    reordered = jnp.concatenate([rows[:, ::2], rows[:, 1::2][:, ::-1]], 1)
    waves = jnp.fft.rfft(reordered) * _twiddles(length)
    return jnp.concatenate([waves.real, -waves.imag[:, 1 : (length + 1) // 2][:, ::-1]], 1)


def _backward(rows: Array) -> Array:
    length = rows.shape[1]
    mirrored = jnp.pad(rows[:, ::-1][:, : length // 2], ((0, 0), (1, 0)))
    waves = jax.lax.complex(rows[:, : length // 2 + 1], -mirrored) * (1 / _twiddles(length))
    reordered, half = jnp.fft.irfft(waves, length), (length + 1) // 2
    pairs = jnp.stack([reordered[:, :half], reordered[:, ::-1][:, :half]], 2)
    return pairs.reshape(len(rows), -1)[:, :length]


def to_cosines(tensor: Array) -> Array:
    """The DCT-II of each fibre."""
    return by_rows(_forward, tensor.reshape(-1, tensor.shape[-1])).reshape(tensor.shape)


def from_cosines(tensor: Array) -> Array:
    """The inverse of `to_cosines`."""
    return by_rows(_backward, tensor.reshape(-1, tensor.shape[-1])).reshape(tensor.shape)
