"""The core update. Its Hessian is only ever applied, by mode products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jsntd.admm.problem import Problem
from jsntd.admm.target import Target
from jsntd.priors.shrinkage import CoreModel
from jsntd.tensor import Factors, divide, inner

_MAX_STEPS = 30  # the factors move next, so a closer solve would be wasted
_ENOUGH = 1e-2  # stop at a step that gains this share of what the steps so far have


def _box_descent(
    hessian: Callable[[Array], Array],
    diagonal: Array,
    slope: Array,
    newton: Array,
    low: Array,
    high: Array,
) -> Array:
    """argmin over low <= x <= high of slope x + x H x / 2, given the free minimiser `newton`.

    Projected gradient with Barzilai-Borwein steps. The first direction is the clipped Newton
    step, so a core that touches no bound is solved at once.
    """
    free = jnp.all((newton >= low) & (newton <= high))

    def descend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, gradient, stride, gained, _, count = carry
        aim = jnp.where(count == 0, newton, x - stride * divide(gradient, diagonal))
        direction = jnp.clip(aim, low, high) - x
        image = hessian(direction)
        terms = gradient * direction, direction * image, direction**2 * diagonal
        fall, bend, size = jnp.sum(jnp.stack(terms).reshape(3, -1), 1)
        length = jnp.clip(divide(-1.5 * fall, bend), 0, 1)
        gain = -length * (fall + length * bend / 2)
        stride = jnp.where(count == 0, 0.1, jnp.minimum(divide(size, bend), 1e6))
        done = free | ((count >= 3) & (gain <= _ENOUGH * gained))
        x, gradient = x + length * direction, gradient + length * image
        return x, gradient, stride, gained + gain, done, count + 1

    zero = jnp.zeros((), slope.dtype)
    start: tuple[Array, ...] = (
        jnp.zeros_like(slope),
        slope,
        zero,
        zero,
        jnp.bool_(False),
        jnp.int32(0),
    )
    return jax.lax.while_loop(lambda c: ~c[4] & (c[5] < _MAX_STEPS), descend, start)[0]


def core_slope(
    problem: Problem,
    core: Array,
    gradient: Array,
    target: Target,
    model: CoreModel,
    inertia: ArrayLike = 0,
) -> tuple[Array, Array]:
    """The target's `gradient` with the priors' added, and which entries may be nonzero."""
    slope, settings = gradient + model.pull(core), problem.settings
    sparsity = jnp.where(settings.signed, 0, settings.core_sparsity / target.dispersion)
    return problem.penalty.on_core(sparsity, core, slope, model.diagonal(), inertia)


def step_length(
    factors: Factors, target: Target, model: CoreModel, slope: Array, step: Array
) -> Array:
    """The share of `step` that is best under the true Hessian."""
    bend = inner(step, target.curvature(step, factors) + model.pull(step))
    return jnp.clip(divide(-inner(slope, step), bend), 0, 1)


def update_core(
    problem: Problem,
    core: Array,
    factors: Factors,
    target: Target,
    gradient: Array,
    model: CoreModel,
    inertia: ArrayLike = 0,
) -> Array:
    """Descend on the target plus the ridge, over cores within their box.

    The step minimises a model with a Kronecker Hessian, which is exact under equal weights, and
    its length is exact for the true Hessian. `gradient` is the target's, at `core`.
    """
    signed, high = problem.settings.signed, jnp.full_like(core, jnp.inf)
    slope, keep = core_slope(problem, core, gradient, target, model, inertia)
    if (upper := problem.upper("core")) is not None:
        high = jnp.where(signed, high, upper)
    low, room = jnp.where(signed, -jnp.inf, -core), jnp.maximum(high - core, 0)
    high, room = jnp.where(keep, high, 0), jnp.where(keep, room, -core)
    step = _box_descent(model.apply, model.diagonal(), slope, -model.solve(slope), low, room)
    moved = core + step_length(factors, target, model, slope, step) * step
    # A shortened step would leave a trace of the entries that the penalty removes.
    moved = jnp.where((problem.settings.core_sparsity > 0) & (step <= low * (1 - 1e-3)), 0, moved)
    return jnp.where(signed, moved, jnp.clip(moved, 0, high))
