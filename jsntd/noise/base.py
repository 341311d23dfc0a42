"""What every likelihood answers. The defaults derive all of it from `loss`."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.fit import Fit, Quadratic, Unlisted
from jsntd.noise.newton import newton_prox, slope
from jsntd.pytrees import bare_instance, pytree, traced


class Noise:
    """A likelihood. All methods act entry by entry: `x` is a mean, `y` an observation.

    Attributes:
        parameter: the field that may be left None to have it estimated, if there is one.
        support: the least and the greatest mean.
        discrete: whether the observations are whole numbers.
        pole: whether the loss may be infinite at a mean of zero.
        rescales: whether `in_units` can follow a change of the data's unit.
        multiplier: whether `quadratic` carries a multiplier for every entry.
        uneven: whether slices can differ in how noisy they are, which a fit then estimates.
        robust: whether the loss bears gross errors, so that the start must too.
        kinked: whether the loss has no slope where x = y.
        sums_zeros: whether its sums over unlisted zeros have closed forms.
        events: whether those zeros leave all of the curvature on the listed entries.
        least_squares: whether `quadratic` has the weight 1 and the data as its pull.
        keeps_total: whether a finished fit is scaled to the sum of the data.
    """

    parameter: ClassVar[str | None] = None
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    discrete: ClassVar[bool] = False
    pole: ClassVar[bool] = True
    rescales: ClassVar[bool] = False
    multiplier: ClassVar[bool] = True
    uneven: ClassVar[bool] = False
    robust: ClassVar[bool] = False
    kinked: ClassVar[bool] = False
    sums_zeros: ClassVar[bool] = False
    events: ClassVar[bool] = False
    least_squares: ClassVar[bool] = False
    keeps_total: ClassVar[bool] = False

    def loss(self, x: Array, y: Array) -> Array:
        """The negative log-likelihood of `y` given `x` in nats, up to a term free of `x`."""
        raise NotImplementedError

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        """argmin_x  step * loss(x, y) + (x - v)^2 / 2."""
        return newton_prox(self.loss, v, y, step)

    def sample(self, key: Array, x: Array) -> Array:
        """One draw of the observations whose means are `x`."""
        raise NotImplementedError(
            f"{type(self).__name__} cannot draw data; give it a sample(key, x)"
        )

    def variance(self, x: Array) -> Array:
        """The variance of an observation whose mean is `x`, up to a common factor by default."""
        return 0 * x + 1

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str] | None:
        """Marks the values that cannot occur, with a message that has {} for the first of them."""
        return None

    @property
    def given(self) -> ArrayLike | None:
        """The value of `parameter`."""
        return None if self.parameter is None else getattr(self, self.parameter)

    @property
    def incomplete(self) -> bool:
        """Whether the parameter is left to be estimated."""
        return self.parameter is not None and self.given is None

    def at(self, value: ArrayLike | None) -> Self:
        """The same model with another value of its `parameter`."""
        if self.parameter is None:
            return self
        return bare_instance(type(self), **{**vars(self), self.parameter: value})

    def in_units(self, unit: ArrayLike) -> Self:
        """The model for the data divided by `unit`."""
        return self

    def estimated(self, fit: Fit) -> Array:
        """The value of `parameter` that the residuals suggest."""
        return xp.ones_like(fit.scale)

    def score(self, x: Array, y: Array) -> Array:
        """The loss of a held-out entry. It must not depend on a parameter that is estimated."""
        return self.loss(x, y)

    def deviation(self, fit: Fit) -> tuple[Array, Array]:
        """Each entry's squared residual over its variance, and the least mean they can have."""
        return fit.residual**2 / self.variance(fit.rate()), 0 * fit.scale

    def weigh(self, root: Array) -> Array:
        """How much the `score` of an entry counts, if its noise is smaller by the factor `root`."""
        return root**2

    def zeros_score(self, unlisted: Unlisted) -> Array:
        """The sum of `score` over unlisted zeros, for a model that `sums_zeros`."""
        raise NotImplementedError

    def nats(self, unit: Array) -> Array:
        """What turns `loss` on the data divided by `unit` into `loss` on the data."""
        return xp.ones_like(unit)

    def information(self, fit: Fit, quadratic: Quadratic) -> Array:
        """Each entry's expected curvature in nats, from which `ADMM` sets its penalty."""
        return quadratic.gain * quadratic.weight

    def floored_prox(self, fit: Fit, v: Array, y: Array, step: Array) -> Array:
        """The `prox` that `ADMM` takes. A loss that has a pole may keep its mean off that."""
        return self.prox(v, y, step)

    def nats_per_score(self, unit: float) -> float:
        """What turns `score` on the divided data into `loss` on the data."""
        return 1.0

    def quadratic(self, fit: Fit) -> Quadratic:
        """The loss's quadratic model at the fit, and the update of the parameter.

        By default the curvature is a secant over a typical residual, so that kinks count. The
        dispersion is the mean deviance, which bears gross errors as well as the loss does.
        """
        parameter = self.estimated(fit)
        noise, at = self.working(fit.estimate, parameter), fit.rate()

        def deviance(residual: Array) -> Array:
            up, down = (noise.loss(at + r, at) - noise.loss(at, at) for r in (residual, -residual))
            return 2 * xp.where(xp.isfinite(up), up, down)

        size = xp.sqrt(fit.mean_square) + (fit.mean_square == 0)
        scale = size * fit.floored(xp.sqrt(fit.squares / fit.size * fit.inflation) / size)
        scale = xp.where(fit.rough & ~fit.redescending, scale, fit.trimmed_scale())
        rise = deviance(scale)
        curvature = xp.where(xp.isfinite(rise) & (rise > 0), rise, 1) / scale**2
        curvature *= fit.cauchy_weights(scale)
        terms = deviance(xp.abs(fit.residual))
        own = ~fit.rough & xp.isfinite(terms) & (terms > 0)
        dispersion = fit.total(xp.where(own, terms, curvature * fit.residual**2)) / fit.size
        dispersion = xp.maximum(dispersion * fit.inflation, xp.finfo(scale.dtype).eps)
        # Twice the curvature: a one-sided loss overshoots at less.
        weight, pull, dual = noise.proximal_step(fit, fit.dual, 2 * curvature)
        loss = fit.total_loss(noise.loss)
        return Quadratic(
            weight, pull, xp.ones_like(scale), dispersion, scale, parameter, loss, dual
        )

    def working(self, estimate: Array, value: Array) -> Self:
        """The model with its parameter at `value`, if that is estimated."""
        given = self.given
        return self if given is None else self.at(xp.where(estimate, value, given))

    def proximal_step(
        self, fit: Fit, dual: Array | None, penalty: Array
    ) -> tuple[Array, Array, Array | None]:
        """x = argmin loss(x) + dual (x - t) + penalty (x - t)^2 / 2, then the multiplier's update.

        Returns the penalty, the pull on the blocks and the multiplier. That starts as the loss's
        slope. The rough stages pull towards the data itself.
        """
        y, fitted = fit.y, fit.mean
        if dual is None:
            at = fit.raised(1e-6) if self.pole else fitted
            return penalty, penalty * fitted - slope(self.loss, at, y), None
        first = -slope(self.loss, fit.rate(False) if self.pole else fitted, y)
        dual = xp.where(fit.first, fit.capped(xp.nan_to_num(first), penalty), dual)
        curvature, penalty = penalty, penalty * fit.stiffness
        estimate = self.prox(fitted - dual / penalty, y, 1 / penalty)
        dual = xp.where(fit.rough, 0, fit.capped(dual + penalty * (estimate - fitted), curvature))
        return penalty, xp.where(fit.rough, penalty * y, penalty * estimate + dual), dual


@pytree
@dataclass(frozen=True)
class Custom(Noise):
    """A user's loss/prox pair with the default answers. Its own names cannot clash with them."""

    own: Noise

    robust = True  # it may be

    def loss(self, x: Array, y: Array) -> Array:
        return self.own.loss(x, y)

    def prox(self, v: Array, y: Array, step: ArrayLike) -> Array:
        return self.own.prox(v, y, step)

    def sample(self, key: Array, x: Array) -> Array:
        return self.own.sample(key, x)


def likelihood(noise: Noise) -> Noise:
    """`noise` as a whole `Noise`. A loss put in the place of another's inherits no answers."""
    losses = [cls for cls in type(noise).__mro__ if "loss" in vars(cls) and cls is not Noise]
    return noise if isinstance(noise, Noise) and len(losses) == 1 else Custom(noise)


def check_positive(name: str, value: object, remedy: str = "") -> None:
    """Refuse numbers that are not positive and finite. Tracers pass."""
    if traced(value):
        return
    found = np.asarray(value)
    if found.dtype.kind not in "iuf" or not np.all((found > 0) & np.isfinite(found)):
        raise ValueError(f"{name} must be positive and finite, not {value}{remedy}")


def check_scale(name: str, value: object) -> None:
    """Refuse a noise parameter that is not positive. None, for one to be estimated, passes."""
    if value is not None:
        check_positive(name, value, "; leave the noise scale out to have it estimated")
