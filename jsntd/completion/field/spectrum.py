"""The variance of each of the field's coefficients, and the statistics from which it is learned.

The marginal likelihood's gradient compares the data's posterior with what the model expects of
it. The expectation is taken from one probe: a draw of the field, with the same gaps as the data.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.completion.devices import often
from jsntd.completion.field.kriging import Evidence, System
from jsntd.completion.field.transform import Transform, banded, each_mode
from jsntd.tensor import along, einsum, marginal, unfold

_HOLE_SHARE = 0.25  # of the preconditioner's logarithm that suits holes, not scattered gaps


class Spectrum(NamedTuple):
    """The log variance is `table`, interpolated by each mode's `hats`, plus each mode's `terms`.

    Attributes:
        hats: for each mode, (length, knots).
        noise: the variance of the white noise.
        effective_noise: that which would leave as many degrees of freedom if there were no gaps.
        posterior: a table of the log posterior variance, for the preconditioner; or NaN.
    """

    hats: tuple[Any, ...]
    table: Any
    terms: tuple[Any, ...]
    noise: Any
    effective_noise: Any
    posterior: Any

    def signal(self) -> Array:
        terms = (along(term, mode, len(self.terms)) for mode, term in enumerate(self.terms))
        return jnp.exp(functools.reduce(jnp.add, terms, each_mode(self.table, self.hats)))


class Probe(NamedTuple):
    """A draw of the field: its standard normal coefficients, and its `evidence`."""

    white: Array
    evidence: Evidence


def reading_of(system: System, softness: Array, white: Array, extra: Array) -> Array:
    """The field of standardised coefficients `white`, with `extra` noise at its soft readings."""
    spread = jnp.where(softness < 1, softness * jnp.sqrt(system.noise / (1 - softness**2)), 0)
    return system.transform.synthesise(white * jax.lax.rsqrt(system.precision)) + spread * extra


def assemble(
    transform: Transform, spectrum: Spectrum, evidence: Evidence, signs: Array
) -> tuple[System, Probe]:
    """The linear system, and the probe made of `signs`.

    The probe is the symmetric root of the covariance times the signs, so it changes little when
    the bases turn, and the last solution stays a good start.
    """
    total, effective = spectrum.signal() + spectrum.noise, spectrum.effective_noise
    scattered = jnp.log(total * effective / (total + effective))
    holes = each_mode(spectrum.posterior, spectrum.hats) + jnp.log(total)
    blend = jnp.where(jnp.isnan(holes), 0, _HOLE_SHARE * (holes - scattered))
    system = System(transform, 1 / total, jnp.exp(scattered + blend), spectrum.noise)
    white = transform.analyse(signs.astype(np.float32))
    drawn = reading_of(system, evidence.softness, white, jnp.roll(signs, 1, -1))
    return system, Probe(white, evidence._replace(values=drawn))


def unsolved(evidence: Evidence) -> Array:
    """The start at which every gap is zero."""
    return jnp.where(evidence.softness < 1, 0, -evidence.values)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Learning:
    """The modes whose bases may be learned."""

    modes: tuple[int, ...]


class Score(NamedTuple):
    """For a relative change of one mode's covariance: twice the gradient, and the information.

    `logs` is the mode's own log spectrum, averaged over where the data decide it.
    """

    gradient: Array
    information: Array
    logs: Array


class Statistics(NamedTuple):
    """Sums of each coefficient's squared posterior mean over its variance, `found` and `expected`.

    Attributes:
        tables: those two and the probe's squared error, pooled by the hats.
        margins: for each mode and index, those two and the information.
        residuals: the sums of squared residuals, found and expected.
        effective_noise: that of the spectrum that was used.
        error: the probe's squared error at the wanted entries.
        miss: the data's absolute error there, if the evidence holds their readings.
        scatter: for a banded table, each band's scatter matrix of a posterior draw.
    """

    tables: list[Array]
    margins: list[list[Any]]
    residuals: list[Array]
    effective_noise: Array
    error: Array
    miss: Array
    scores: dict[int, Score]
    scatter: Array | None


def _effective_noise(signal: Array, freedom: Array, start: Array) -> Array:
    """The noise at which a tensor with no gaps has those degrees of freedom, by Newton's method."""

    def step(_: Array, noise: Array) -> Array:
        shares = signal / (signal + noise)
        total, slope = shares.sum(), jnp.sum(shares - shares**2)
        return noise * jnp.exp((jnp.log(total / freedom) * total / (slope + 1e-20)).clip(-3, 3))

    return jax.lax.fori_loop(0, 3, step, start)


@often
def statistics(
    learning: Learning,
    transform: Transform,
    spectrum: Spectrum,
    evidence: Evidence,
    probe: Probe,
    solutions: tuple[Array, Array],
) -> Statistics:
    """The statistics of the data's and the probe's solutions."""
    signal, soft, order = spectrum.signal(), evidence.softness, len(spectrum.hats)
    total = signal + spectrum.noise
    mean = transform.analyse(evidence.values + soft * solutions[0])
    probed = transform.analyse(probe.evidence.values + soft * solutions[1])
    error = probed - jnp.sqrt(total) * probe.white
    found, drawn = (jnp.sqrt(signal) * own / total for own in (mean, probed))
    effective_noise = _effective_noise(signal, jnp.sum(drawn**2), spectrum.effective_noise)
    freedom = signal / (signal + effective_noise)
    # A control variate: the part of the probe's result that its own coefficient predicts.
    variance = freedom**2 * total / (signal + 1e-30)
    control = jnp.sqrt(variance) * probe.white
    squares, expected = found**2, drawn**2 - control**2 + variance

    def score(mode: int) -> Score:
        rows = [unfold(own, mode) for own in (found, drawn, control, freedom)]
        grams = [einsum("ai,bi->ab", own, own) for own in rows]
        weights = freedom.sum(mode, keepdims=True)
        logs = marginal(jnp.log(signal + 1e-30) * weights, mode) / (weights.sum() + 1e-30)
        gradient = grams[0] - grams[1] + grams[2] - jnp.diag(marginal(variance, mode))
        return Score(gradient, grams[3], logs)

    scatter = None
    if transform.bands is not None:
        draw = banded((mean + error) * jax.lax.rsqrt(total.mean(0, keepdims=True)))
        draw = einsum("kab,kbi->kai", transform.bands, draw)
        scatter = einsum("kai,kbi->kab", draw, draw)
    pooling, information = [hats.T for hats in spectrum.hats], freedom**2
    return Statistics(
        tables=[each_mode(own, pooling) for own in (squares, expected, error**2)],
        margins=[[marginal(a, k) for a in (squares, expected, information)] for k in range(order)],
        residuals=[jnp.sum((own / total) ** 2) for own in (mean, probed)],
        effective_noise=effective_noise,
        error=jnp.sum(jnp.where(evidence.wanted, solutions[1] ** 2, 0)),
        miss=jnp.sum(jnp.where(evidence.wanted, jnp.abs(solutions[0]), 0)),
        scores={mode: score(mode) for mode in learning.modes},
        scatter=scatter,
    )
