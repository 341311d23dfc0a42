"""A Gaussian field that is diagonal in the product of the modes' bases, given some of its entries.

A residual is `gain * (field + noise)`. The field's spectrum is a sum of Kronecker products, which
share the bases, so that multiplying by its covariance costs the same however many there are.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsntd.completion.bases import Basis
from jsntd.completion.cosines import from_cosines, to_cosines
from jsntd.tensor import along, divide, einsum

_LEAST_NOISE = 0.005  # of the field's variance; less gains nothing and slows conjugate gradients
_FLAT_BELOW = 0.01  # the roughness under which the isotropic spectrum levels off
_ROBUST_FROM = 3.0  # standard deviations, beyond which an error counts by its size, not its square


class Kernel(NamedTuple):
    """The learned numbers of a covariance, all on a logarithmic scale.

    Attributes:
        variances: (terms,) of each Kronecker product.
        powers: (terms, modes, 2) of each basis's traits. At 0 a mode's slices are independent, and
            as they grow its strongest or smoothest pattern takes over.
        stiffness: (modes,) what roughness costs along each mode, in the first term.
        noise: () the variance of the noise.
        noise_slopes, gain_slopes: (2,) how those two vary with the covariates.
    """

    variances: Array
    powers: Array
    stiffness: Array
    noise: Array
    noise_slopes: Array
    gain_slopes: Array


class Evidence(NamedTuple):
    """What a field is conditioned on.

    Attributes:
        bases: one per mode.
        covariates: two tensors, an entry's level and its spread, both standardised.
        residual: the standardised residual; finite everywhere.
        trust: the relative precision of each entry, and 0 where it is not to be read.
    """

    bases: tuple[Basis, ...]
    covariates: tuple[Array, Array]
    residual: Array
    trust: Array


class System(NamedTuple):
    """A kernel written out: the field's spectrum, and each entry's precision and gain."""

    spectrum: Array
    precision: Array
    gain: Array


class Field(NamedTuple):
    """A tensor, as its coefficients in the bases and as its entries."""

    coefficients: Array
    entries: Array


def _transform(tensor: Array, bases: Sequence[Basis], to_entries: bool) -> Array:
    """Change the basis of the last mode and move it to the front, once for each mode."""
    for basis in reversed(bases):
        flat = tensor.reshape(-1, tensor.shape[-1])
        if basis.vectors is None:
            turned = (from_cosines if to_entries else to_cosines)(flat).T
        else:
            # Folded into the product, the transpose would put it on XLA's slow CPU kernel.
            matrix = basis.vectors if to_entries else jax.lax.optimization_barrier(basis.vectors.T)
            turned = einsum("ri,ai->ra", jnp.asarray(matrix), flat)
        tensor = turned.reshape(-1, *tensor.shape[:-1])
    return tensor


def _spectrum(kernel: Kernel, bases: Sequence[Basis]) -> Array:
    """The variance of each coefficient.

    A product of smooth modes favours their axes. So the first term is also divided by the squared
    sum of their roughnesses, which makes it a Matern field, alike in every direction.
    """
    order, shape = len(bases), [len(basis.roughness) for basis in bases]
    shares = [
        length * jax.nn.softmax(einsum("tf,fi->ti", kernel.powers[:, mode], jnp.asarray(b.traits)))
        for mode, (length, b) in enumerate(zip(shape, bases))
    ]
    variances, stiffness = jnp.exp(kernel.variances), jnp.exp(kernel.stiffness)
    leading = variances[1:, None]
    for share in shares[:-1]:
        leading = (leading[:, :, None] * share[1:, None, :]).reshape(len(leading), -1)
    separable = einsum("ta,ti->ai", leading, shares[-1][1:]).reshape(shape)
    costs = (along(stiffness[mode] * b.roughness, mode, order) for mode, b in enumerate(bases))
    firsts = (along(share[0], mode, order) for mode, share in enumerate(shares))
    isotropic = functools.reduce(jnp.multiply, firsts) / sum(costs, _FLAT_BELOW) ** 2
    # The floor keeps the square of the spectrum's reciprocal, in the gradient, within float32.
    return separable + variances[0] * isotropic / isotropic.mean() + 1e-8


def write_out(kernel: Kernel, evidence: Evidence) -> System:
    """The tensors that `kernel` stands for."""

    def tilt(slopes: Array) -> Array:
        return jnp.exp(slopes[0] * evidence.covariates[0] + slopes[1] * evidence.covariates[1])

    noise = jnp.exp(kernel.noise) * tilt(kernel.noise_slopes)
    noise += _LEAST_NOISE * jnp.exp(kernel.variances).sum()
    spectrum = _spectrum(kernel, evidence.bases)
    return System(spectrum, evidence.trust / noise, tilt(kernel.gain_slopes))


def pose(kernel: Kernel, evidence: Evidence) -> tuple[System, Array]:
    """The system and the pull for which `solve` gives the field's conditional mean."""
    system = write_out(kernel, evidence)
    return system, system.precision * evidence.residual / system.gain


def solve(bases: Sequence[Basis], system: System, pull: Array, start: Field, steps: int) -> Field:
    """Minimise sum(c^2 / spectrum + precision * x^2) / 2 - sum(pull * x), for entries x of c.

    Conjugate gradients run from `start` for `steps`, or until only rounding is left. The
    preconditioner is exact where every entry has the mean precision.
    """
    spectrum, precision, _ = system
    inverse = 1 / (1 / spectrum + precision.mean())
    left = _transform(pull - precision * start.entries, bases, False)
    left -= start.coefficients / spectrum
    first = jnp.sum(inverse * left**2)
    Carry = tuple[Array, Field, Array, Array, Array]

    def unfinished(carry: Carry) -> Array:
        return (carry[0] < steps) & (carry[-1] > jnp.finfo(first.dtype).eps ** 2 * first)

    def step(carry: Carry) -> Carry:
        count, field, left, direction, size = carry
        entries = _transform(direction, bases, True)
        image = _transform(precision * entries, bases, False) + direction / spectrum
        length = divide(size, jnp.sum(direction * image))
        field = Field(field.coefficients + length * direction, field.entries + length * entries)
        left -= length * image
        new_size = jnp.sum(inverse * left**2)
        return count + 1, field, left, inverse * left + new_size / size * direction, new_size

    carry = jnp.zeros((), jnp.int32), start, left, inverse * left, first
    return jax.lax.while_loop(unfinished, step, carry)[1]


def held_out_loss(
    system: System, field: Field, residual: Array, stakes: Array
) -> tuple[Array, Array]:
    """The pseudo-Huber loss of the errors times their `stakes`, and its slope in the field."""
    error = stakes * (system.gain * field.entries - residual)
    root = jnp.sqrt(1 + (error / _ROBUST_FROM) ** 2)
    return jnp.sum(2 * error**2 / (1 + root)), 2 * error / root * stakes * system.gain


def kernel_gradient(
    kernel: Kernel, evidence: Evidence, field: Field, slope: Array, adjoint: Field
) -> Kernel:
    """The gradient of the held-out loss, given `adjoint`, which is `solve` of its `slope`."""
    system, backward = jax.vjp(lambda kernel: write_out(kernel, evidence), kernel)
    reading = evidence.residual / system.gain
    slopes = System(
        adjoint.coefficients * field.coefficients / system.spectrum**2,
        adjoint.entries * (reading - field.entries),
        (slope * field.entries - adjoint.entries * system.precision * reading) / system.gain,
    )
    return backward(slopes)[0]
