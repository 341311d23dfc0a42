"""Small inputs that are awkward in one way each. Most share a shape, and so their programs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jsntd
from experiments.scores import relative_error
from jsntd.cores import multiply_out

Generator = np.random.Generator
_SHAPE, _TABLE = (30, 24, 20), (480, 12)


@dataclass(frozen=True)
class Draw:
    """The arguments of `fit`, the error of an estimate, and the true factors if they are known."""

    y: Any
    rank: Any
    error: Callable[[np.ndarray], float]
    options: dict[str, Any] = field(default_factory=dict)
    factors: list[np.ndarray] | None = None


@jsntd.register_noise
class StudentT:
    """A user's likelihood, with 1.5 degrees of freedom."""

    scale: float

    def loss(self, x: Array, y: Array) -> Array:
        return 1.25 * jnp.log1p(((x - y) / self.scale) ** 2 / 1.5)


def _tensor(rng: Generator, rank: int = 3) -> tuple[np.ndarray, list[np.ndarray]]:
    factors = [rng.random((n, rank)) * (rng.random((n, rank)) < 0.5) for n in _SHAPE]
    tensor = multiply_out(rng.random((rank,) * 3) ** 2, factors)
    return tensor / tensor.mean(), factors


def _gapped(rng: Generator, y: np.ndarray, observed: float = 0.7) -> np.ndarray:
    return np.where(rng.random(y.shape) < observed, y, np.nan)


def _against(truth: np.ndarray, offset: Any = 0, unit: Any = 1) -> Callable[[np.ndarray], float]:
    return lambda estimate: relative_error((estimate - offset) / unit, truth)


def plain(rng: Generator) -> Draw:
    x, factors = _tensor(rng)
    return Draw(_gapped(rng, rng.normal(x, 0.3)), 3, _against(x), factors=factors)


def spare_rank(rng: Generator) -> Draw:
    x = _tensor(rng)[0]
    return Draw(_gapped(rng, rng.normal(x, 0.3), 0.3), 8, _against(x))


def open_rank(rng: Generator) -> Draw:
    x = _tensor(rng, 4)[0]
    return Draw(_gapped(rng, rng.normal(x, 0.3), 0.5), "auto", _against(x))


def few_readings(rng: Generator) -> Draw:
    x, factors = _tensor(rng, 4)
    return Draw(_gapped(rng, rng.normal(x, 0.2), 0.08), 4, _against(x), factors=factors)


def smooth_modes(rng: Generator) -> Draw:
    grids = [np.linspace(0, 1, n)[:, None] for n in _SHAPE]
    bumps = [np.exp(-(((grid - rng.random(6)) / 0.15) ** 2)) for grid in grids]
    x = multiply_out(rng.random((6, 6, 6)) ** 4, bumps)
    return Draw(_gapped(rng, rng.normal(x, 0.5 * x.mean()), 0.1), 6, _against(x))


def missing_fibres(rng: Generator) -> Draw:
    x = _tensor(rng, 5)[0]
    y = rng.normal(x, 0.3) + rng.normal(0, 0.3, (*_SHAPE[:2], 1))
    return Draw(np.where(rng.random((*_SHAPE[:2], 1)) < 0.4, y, np.nan), 7, _against(x))


def baseline(rng: Generator) -> Draw:
    x = _tensor(rng)[0]
    return Draw(_gapped(rng, rng.normal(x + 1000, 0.05)), 4, _against(x, offset=1000))


def large_signal(rng: Generator) -> Draw:
    x, unit = _tensor(rng)[0] + 0.2, np.where(np.arange(_SHAPE[2]) == 3, 1000, 1)
    return Draw(rng.normal(x * unit, 0.05), 4, _against(x, unit=unit))


def other_units(rng: Generator) -> Draw:
    x, unit = _tensor(rng)[0] + 0.2, 10 ** rng.uniform(-2, 2, _SHAPE[2])
    return Draw(_gapped(rng, rng.normal(x, 0.05) * unit), 4, _against(x, unit=unit))


def uneven_noise(rng: Generator) -> Draw:
    x, good = _tensor(rng)[0], np.arange(_SHAPE[0]) % 2 == 0
    y = rng.normal(x, np.where(good, 0.05, 1.5)[:, None, None])
    return Draw(y, 4, lambda estimate: relative_error(estimate, x, good))


def laplace(rng: Generator) -> Draw:
    x, factors = _tensor(rng)
    return Draw(_gapped(rng, rng.laplace(x, 0.1)), 3, _against(x), {"noise": "laplace"}, factors)


def gross_errors(rng: Generator) -> Draw:
    x = _tensor(rng)[0]
    y = rng.normal(x, 0.05) + 300 * rng.random(_SHAPE) * (rng.random(_SHAPE) < 0.05)
    return Draw(_gapped(rng, y), 4, _against(x), {"noise": "laplace"})


def student_t(rng: Generator) -> Draw:
    x = _tensor(rng)[0]
    y = x + 0.05 * rng.standard_t(1.5, _SHAPE)
    return Draw(_gapped(rng, y), 3, _against(x), {"noise": StudentT(0.05)})  # type: ignore[call-arg]


def low_counts(rng: Generator) -> Draw:
    x, factors = _tensor(rng)
    return Draw(_gapped(rng, rng.poisson(x)), 3, _against(x), {"noise": "poisson"}, factors)


def rare_rows(rng: Generator) -> Draw:
    x, depth = _tensor(rng)[0] + 0.2, 5 * np.exp(3 * rng.normal(size=(_SHAPE[0], 1, 1)))
    y = rng.poisson(x * depth).astype(float)
    return Draw(y, 4, _against(x, unit=depth.clip(0.05)), {"noise": "poisson"})


def overdispersed(rng: Generator) -> Draw:
    x = 5 * _tensor(rng)[0]
    y = rng.poisson(rng.gamma(0.1, 10 * x + 1e-12))
    return Draw(_gapped(rng, y), 4, _against(x), {"noise": "poisson"})


def events(rng: Generator) -> Draw:
    x = 0.1 * _tensor(rng)[0]
    y = rng.poisson(x)
    listed = jsntd.Entries(np.argwhere(y), y[y > 0], _SHAPE, unlisted="zero")
    return Draw(listed, 3, _against(x), {"noise": "poisson"})


def held_core(rng: Generator) -> Draw:
    core = np.einsum("ab,ac->abc", np.eye(5), np.eye(5))
    factors = [rng.random((n, 5)) * (rng.random((n, 5)) < 0.7) for n in (*_SHAPE[:2], 3)]
    x = multiply_out(core, factors)
    return Draw(rng.normal(x, 0.01), 5, _against(x), {"fixed": {"core": core}})


def _table(rng: Generator, mean: Any, spread: Any, gross: float = 0, **options: Any) -> Draw:
    """Columns that share three factors. The gaps are scored, in each column's spread."""
    z = rng.normal(size=(_TABLE[0], 3)) @ rng.normal(size=(3, _TABLE[1]))
    z = 0.9 * z / z.std(0)
    y = rng.normal(z, 0.44) + 200 * (rng.random(_TABLE) < gross)
    y = _gapped(rng, mean + spread * y, 0.85)
    return Draw(y, 4, lambda e: relative_error((e - mean) / spread, z, np.isnan(y)), options)


def table(rng: Generator) -> Draw:
    return _table(rng, 10, 1)


def table_own_units(rng: Generator) -> Draw:
    other = np.random.default_rng(rng.bit_generator.seed_seq.spawn(1)[0])  # type: ignore[attr-defined]
    spread = 10 ** other.uniform(-2, 4, _TABLE[1])
    return _table(rng, spread * 4 * 50 ** (other.random(_TABLE[1]) ** 2), spread)


def table_gross_values(rng: Generator) -> Draw:
    return _table(rng, 10, 1, 0.002)


def table_gross_laplace(rng: Generator) -> Draw:
    return _table(rng, 10, 1, 0.002, noise="laplace")


KINDS: tuple[Callable[[Generator], Draw], ...] = (
    *(plain, spare_rank, open_rank, few_readings, smooth_modes, missing_fibres),
    *(baseline, large_signal, other_units, uneven_noise, laplace, gross_errors, student_t),
    *(low_counts, rare_rows, overdispersed, events, held_core),
    *(table, table_own_units, table_gross_values, table_gross_laplace),
)
