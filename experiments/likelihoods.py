"""Awkward likelihoods, each with its data, and SciPy's L-BFGS-B on the same loss."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from scipy.optimize import minimize

import jsntd

SHAPE, RANK = (24, 20, 12), 2


@jsntd.register_noise
class Saturating:
    """Flat on one side, for a reading at the ceiling."""

    top: float
    sigma: float

    def loss(self, x: Array, y: Array) -> Array:
        z = (x - y) / self.sigma
        return jnp.where(y < self.top, z**2 / 2, -log_ndtr(z))


@jsntd.register_noise
class Ordinal:
    """Grades between logistic cuts, which are a table and on another scale than the grades."""

    cuts: np.ndarray
    width: float

    def loss(self, x: Array, y: Array) -> Array:
        cuts, grade = jnp.asarray(self.cuts), y.astype(jnp.int32)
        over = jax.nn.softplus((x - cuts[grade + 1]) / self.width)
        return over + jax.nn.softplus((cuts[grade] - x) / self.width)


@jsntd.register_noise
class Pinball:
    """Kinked, and nearly flat on one side."""

    share: float
    scale: float

    def loss(self, x: Array, y: Array) -> Array:
        return (y - x) * jnp.where(y > x, self.share, self.share - 1) / self.scale


@jsntd.register_noise
class Successes:
    """Finite between 0 and 1 only, with an array of trials."""

    trials: np.ndarray

    def loss(self, x: Array, y: Array) -> Array:
        return -(y * jnp.log(x) + (self.trials - y) * jnp.log1p(-x))


@jsntd.register_noise
class Student:
    """Not convex."""

    scale: float
    freedom: float

    def loss(self, x: Array, y: Array) -> Array:
        return (self.freedom + 1) / 2 * jnp.log1p(((x - y) / self.scale) ** 2 / self.freedom)


@jsntd.register_noise
class BetaDivergence:
    """With a pole at zero."""

    beta: float
    dispersion: float

    def loss(self, x: Array, y: Array) -> Array:
        b = self.beta
        return ((x**b - y**b) / b - y * (x ** (b - 1) - y ** (b - 1)) / (b - 1)) / self.dispersion


@jsntd.register_noise
class Rounded:
    """Flat in the middle: a reading to the nearest step, after a little logistic noise."""

    step: float
    width: float

    def loss(self, x: Array, y: Array) -> Array:
        return sum(jax.nn.softplus((r - self.step / 2) / self.width) for r in (x - y, y - x))  # type: ignore[return-value]


class Case(NamedTuple):
    """The readings, their likelihood, and the factors of the true means."""

    y: np.ndarray
    noise: Any
    factors: list[np.ndarray]


_CUTS = np.array([-1e3, 0.4, 0.6, 0.9, 1.4, 1e3])
_Draw = Callable[[np.random.Generator, np.ndarray], tuple[np.ndarray, Any]]


def _binomial(rng: np.random.Generator, x: np.ndarray) -> tuple[np.ndarray, Any]:
    trials = rng.integers(1, 60, x.shape)
    return rng.binomial(trials, x), Successes(trials * 1.0)


LOSSES: dict[str, _Draw] = {
    "saturated": lambda rng, x: (rng.normal(x, 0.1).clip(max=1.25), Saturating(1.25, 0.1)),
    "ordinal": lambda rng, x: (np.digitize(rng.logistic(x, 0.1), _CUTS) - 1, Ordinal(_CUTS, 0.1)),
    "quantile": lambda rng, x: (rng.normal(x, 0.3 * x), Pinball(0.99, 0.05)),
    "binomial": _binomial,
    "student": lambda rng, x: (x + 0.05 * rng.standard_t(2, x.shape), Student(0.05, 2)),
    "beta": lambda rng, x: (rng.gamma(10 * x**0.5, x**0.5 / 10), BetaDivergence(0.5, 0.1)),
    "rounded": lambda rng, x: (np.round(2 * rng.logistic(x, 0.02)) / 2, Rounded(0.5, 0.02)),
}


def case(name: str, seed: int, shape: tuple[int, ...] = SHAPE) -> Case:
    """A CP tensor of mean 1, or for a chance with a largest entry of 0.8."""
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(2, 0.5, (n, RANK)) + 0.3 for n in shape]
    x = np.einsum("ia,ja,ka->ijk", *factors)
    size = x.max() / 0.8 if name == "binomial" else x.mean()
    y, noise = LOSSES[name](rng, x / size)
    return Case(y.astype(np.float32), noise, [factors[0] / size, *factors[1:]])


def total_loss(own: Case, x: Any) -> float:
    """That of an estimate, in float64."""
    with jax.enable_x64():
        return float(own.noise.loss(jnp.asarray(x, float), jnp.asarray(own.y, float)).sum())


def least_loss(own: Case, free_core: bool) -> float:
    """What L-BFGS-B reaches in float64, with the head start of setting out from the truth."""
    eye = np.eye(RANK)
    blocks = [eye[:, :, None] * eye, *own.factors]
    ends = np.cumsum([block.size for block in blocks])

    def loss(flat: Array) -> Array:
        core, *factors = (a.reshape(b.shape) for a, b in zip(jnp.split(flat, ends[:-1]), blocks))
        x = jnp.einsum("abc,ia,jb,kc->ijk", core if free_core else blocks[0], *factors)
        losses = own.noise.loss(x, jnp.asarray(own.y, float))
        return jnp.where(jnp.isfinite(losses), losses, 1e3).sum()

    with jax.enable_x64():
        both, start = jax.jit(jax.value_and_grad(loss)), np.concatenate([a.ravel() for a in blocks])
        found = minimize(
            lambda flat: jax.device_get(both(flat)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, None)] * len(start),
            options={"maxiter": 5000, "ftol": 1e-12},
        )
    return float(found.fun)


def main() -> None:
    """For each loss and method, the most nats above `least_loss` over four seeds."""
    methods: list[dict[str, Any]] = [{"ridge": 0, "smooth": False}, {"method": jsntd.ADMM()}]
    print("| Loss | Default method | `ADMM` |\n|---|---|---|")
    for name in LOSSES:
        excess = []
        for seed in range(4):
            own = case(name, seed)
            fit = functools.partial(jsntd.fit, own.y, RANK, noise=own.noise, sparsity=0, seed=seed)
            losses = [total_loss(own, fit(**options).reconstruct()) for options in methods]
            excess.append(np.subtract(losses, least_loss(own, free_core=True)))
        print(f"| {name} |", *(f"{worst:.2f} |" for worst in np.max(excess, 0)), flush=True)


if __name__ == "__main__":
    main()
