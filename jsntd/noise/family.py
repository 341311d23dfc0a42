"""Likelihoods whose variance is a function of the mean, fitted by Fisher scoring."""

import jax.numpy as jnp
from jax import Array

from jsntd.noise.base import Noise
from jsntd.noise.fit import Fit, Quadratic


class Family(Noise):
    """An exponential family in its mean: the loss's slope is (x - y) / variance(x).

    A multiplier would oscillate at low counts, and the expected curvature needs none.
    """

    support = (0, jnp.inf)
    multiplier = False
    uneven = True

    def nats(self, unit: Array) -> Array:
        """What turns `loss` on the data divided by `unit` into `loss` on the data."""
        return unit

    def floored_variance(self, fit: Fit) -> Array:
        """The variance at the fit, kept off zero."""
        return self.variance(fit.rate())

    def least_dispersion(self, fit: Fit) -> Array:
        """Counts vary at least as the model says, whatever a close fit's residuals suggest."""
        return fit.quantum

    def quadratic(self, fit: Fit) -> Quadratic:
        parameter = self.estimated(fit)
        noise, nats = self.working(fit.estimate, parameter), self.nats(fit.unit)
        weight, scale = 1 / noise.floored_variance(fit), fit.spread()
        pearson = fit.total(weight * fit.residual**2) / fit.size * fit.inflation
        pearson = jnp.maximum(pearson, fit.floored(0 * pearson) ** 2)
        dispersion = jnp.maximum(pearson * nats, self.least_dispersion(fit))
        loss = fit.total_loss(noise.loss) * nats
        return Quadratic(weight, weight * fit.y, nats, dispersion, scale, parameter, loss)

    def deviation(self, fit: Fit) -> tuple[Array, Array]:
        noise = self.working(fit.estimate, fit.parameter)
        pearson = fit.residual**2 / noise.floored_variance(fit) * self.nats(fit.unit)
        return pearson, self.least_dispersion(fit)
