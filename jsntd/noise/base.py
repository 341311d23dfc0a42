"""A likelihood. `loss` is enough; the built-in ones put closed forms in the place of the rest."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.noise.fit import Fit, Quadratic, Unlisted
from jsntd.noise.general import finite_loss, split_quadratic
from jsntd.noise.newton import newton_prox
from jsntd.noise.traits import Traits
from jsntd.pytrees import bare_instance, library, traced

Prox = Callable[[Array, Array], Array]  # of the point and the step


class Stored(NamedTuple):
    """The readings as a likelihood wants them kept: values, precisions and further arrays."""

    values: Any
    weights: Any
    fields: tuple[Any, ...] = ()


class Noise(Traits):
    """All methods act entry by entry: `x` is a mean, and `y` a reading on the same scale."""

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

    def working(self, estimate: Array, value: Array) -> Self:
        """The model with its parameter at `value`, if that is estimated."""
        given = self.given
        return self if given is None else self.at(xp.where(estimate, value, given))

    def in_units(self, unit: ArrayLike) -> Self:
        """The model for the data divided by `unit`."""
        return self if self.given is None else self.at(self.given / unit)  # type: ignore[operator]

    def nats(self, unit: Any) -> Any:
        """What turns `loss` on the data divided by `unit` into `loss` on the data."""
        return unit if self.discrete else xp.ones_like(unit)

    def estimated(self, fit: Fit) -> Array:
        """The value of `parameter` that the residuals suggest."""
        return xp.ones_like(fit.scale)

    def stored(self, values: Any, weights: Any, observed: Any, arrays: Mapping[str, Any]) -> Stored:
        """With its `arrays` of one number for each reading. A parameter's become precisions."""
        if self.parameter is None or self.parameter not in arrays:
            return Stored(values, weights)
        own = library(each := arrays[self.parameter], observed).where(observed, each, self.given)
        check_positive(self.parameter, own, "; set such readings to NaN")
        precision = (own / self.given) ** (2 * self.exponent / (self.degree or 2))
        return Stored(values, precision if weights is None else precision * weights)

    def bound(self, fields: tuple[Array, ...]) -> Self:
        """The model at the entries whose `stored` fields these are."""
        return self

    def score(self, x: Array, y: Array, root: Any = 1.0) -> Array:
        """The loss at a parameter of 1, for a reading whose noise is smaller by `root`."""
        if self.multiplier:
            return finite_loss(self.loss, x, y) * root**2
        return (self.at(1.0) if self.exponent else self).loss(x, y) * root**self.degree

    def zeros_score(self, unlisted: Unlisted) -> Array:
        """The sum of `score` over unlisted zeros, where that has a closed form."""
        raise NotImplementedError

    def completed(self, fit: Fit) -> Fit:
        """The fit with what is expected in the place of readings that are known only in part."""
        return fit

    def deviation(self, fit: Fit) -> tuple[Array, Array]:
        """Each entry's squared residual over its variance, and the least mean they can have."""
        return fit.residual**2 / self.variance(fit.rate()), 0 * fit.scale

    def quadratic(self, fit: Fit) -> Quadratic:
        """The loss's quadratic model at the fit, and the update of the parameter."""
        parameter = self.estimated(fit)
        noise = self.working(fit.estimate, parameter)
        return split_quadratic(noise.loss, noise.prox, fit, parameter)

    def split(self, fit: Fit, quadratic: Quadratic) -> tuple[Array, Prox]:
        """For `ADMM`: each entry's expected curvature in nats, and the prox that it takes."""
        return quadratic.gain * quadratic.weight, lambda v, step: self.prox(v, fit.y, step)


def check_positive(name: str, value: object, remedy: str = "") -> None:
    """Refuse numbers that are not positive and finite. Tracers pass."""
    if traced(value):
        return
    found = np.asarray(value)
    if found.dtype.kind not in "iuf" or not np.all((found > 0) & np.isfinite(found)):
        sound = found.dtype.kind in "iuf" and found.ndim
        first = found[~((found > 0) & np.isfinite(found))][0] if sound else value
        raise ValueError(f"{name} must be positive and finite, not {first}{remedy}")


def check_scale(name: str, value: object) -> None:
    """Refuse a noise parameter that is not positive. None, for one to be estimated, passes.

    An array may have anything in the gaps, so it is checked against the data.
    """
    if value is None or traced(value):
        return
    found = np.asarray(value)
    if not (found.ndim and found.dtype.kind in "iuf" and (found > 0).any()):
        check_positive(name, value, "; leave the noise scale out to have it estimated")
