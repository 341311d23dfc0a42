"""Likelihoods whose variance is a function of the mean, fitted by Fisher scoring."""

import functools

from jax import Array

from jsntd import xp
from jsntd.noise.base import Noise, Prox
from jsntd.noise.fit import Fit, Quadratic
from jsntd.noise.traits import Support


class Family(Noise):
    """An exponential family in its mean: the loss's slope is (x - y) / variance(x).

    A multiplier would oscillate at low counts, and the expected curvature needs none.
    """

    support, degree = Support(0), 2

    def floored_variance(self, fit: Fit) -> Array:
        """The variance at the fit, kept off zero."""
        return self.variance(fit.rate())

    def split(self, fit: Fit, quadratic: Quadratic) -> tuple[Array, Prox]:
        return quadratic.gain * quadratic.weight, functools.partial(self.floored_prox, fit)

    def floored_prox(self, fit: Fit, v: Array, step: Array) -> Array:
        """With the floor added to mean and reading alike, the slope stays unbiased.

        Without it, one stray count would forbid a zero in any of its rows.
        """
        floor = fit.rate() - fit.mean.clip(0)
        return self.prox(v + floor, fit.y + floor, step) - floor

    def least_dispersion(self, fit: Fit) -> Array:
        """Counts vary at least as the model says, whatever a close fit's residuals suggest.

        Not so chances, whose floors raise the variance well above the model's own.
        """
        return fit.quantum * float(self.discrete and self.rescales)

    def quadratic(self, fit: Fit) -> Quadratic:
        parameter = self.estimated(fit)
        noise, nats = self.working(fit.estimate, parameter), self.nats(fit.unit)
        weight, scale = 1 / noise.floored_variance(fit), fit.spread()
        pearson = fit.total(weight * fit.residual**2) / fit.size * fit.inflation
        pearson = xp.maximum(pearson, fit.floored(0 * pearson) ** 2)
        dispersion = xp.maximum(pearson * nats, self.least_dispersion(fit))
        loss = fit.total_loss(noise.loss) * nats
        return Quadratic(weight, weight * fit.y, nats, dispersion, scale, parameter, loss)

    def deviation(self, fit: Fit) -> tuple[Array, Array]:
        noise = self.working(fit.estimate, fit.parameter)
        pearson = fit.residual**2 / noise.floored_variance(fit) * self.nats(fit.unit)
        return pearson, self.least_dispersion(fit)
