"""How far a fit of a matrix may be off along its own components.

Residuals of real data are alike across a row, as when a material's spectrum varies. What shows of
that outside the components is taken to be there inside them too, where it cannot be seen.
"""

from typing import NamedTuple

from jax import Array

from jsntd import xp
from jsntd.admm.problem import Problem
from jsntd.admm.target import Target
from jsntd.data.observations import scatter_uniform
from jsntd.tensor import Factors, divide

_POWERS = 8  # steps of the power method; where they do not settle, no direction stands out
_PRIOR = 4.0  # residuals of the usual size, so that a short row cannot pass for an exact one


class Tolerance(NamedTuple):
    """A row's variance along the components, over that of the likelihood, is the product of these.

    Attributes:
        dispersion: (2, longest): the mean square of its own standardised residuals.
        misfit: (2,): 1, plus what the strongest direction of all rows' residuals has beyond the
            Marchenko-Pastur edge. Under white noise that is nothing.
    """

    dispersion: Array
    misfit: Array


def _leading_square(problem: Problem, residuals: Array, mode: int) -> Array:
    """The largest squared singular value of the residuals."""
    data, one = problem.data, xp.ones(1, residuals.dtype)

    def power(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        pair = [xp.zeros((n, 1), one.dtype) for n in data.shape]
        pair[1 - mode] = now[0]
        pair[mode] = data.row_sums(residuals, one, tuple(pair), mode).T
        image = data.row_sums(residuals, one, tuple(pair), 1 - mode).T
        size = xp.linalg.norm(image)
        return divide(image, size), size

    places = xp.arange(data.shape[1 - mode], dtype=xp.int32)[:, None]
    start = scatter_uniform(xp.uint32(mode), [places], one.dtype) - 0.5
    return xp.repeated(_POWERS, power, (start, one[0]))[1]


def squares_of(problem: Problem, target: Target, pair: Factors) -> tuple[Array, Array]:
    """The standardised residuals of a product of two factors, and each row's sum of squares."""
    left = target.pull - target.weight * problem.data.model(xp.ones_like(pair[0][0]), pair)
    residuals = left * xp.sqrt(divide(target.gain + 0 * left, target.weight))
    return residuals, problem.data.by_slice(residuals**2)


def tolerance_of(problem: Problem, target: Target, pair: Factors) -> Tolerance:
    """That of the fit `pair`, about which `target` was formed."""
    data, (residuals, squares) = problem.data, squares_of(problem, target, pair)
    counts = data.by_slice(xp.ones_like(residuals))
    rows = xp.sum(counts > 0, 1, dtype=counts.dtype).clip(1)
    freedom = xp.maximum(counts - problem.ranks[:, None].astype(counts.dtype), 0)
    dispersion = (squares + _PRIOR) / (freedom + _PRIOR)
    observed, excess = counts[0].sum() / rows.prod(), []
    for mode in problem.modes:
        own = xp.updated(xp.ones_like(squares), mode, xp.rsqrt(dispersion[mode]))
        leading = _leading_square(problem, residuals * data.spread(own, xp.multiply), mode)
        excess.append((leading / observed - xp.sqrt(rows).sum() ** 2).clip(0) / rows[mode])
    return Tolerance(dispersion, 1 + xp.stack(excess))
