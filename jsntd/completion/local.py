"""The local term: a kernel learned by its error on held-out entries, and what it predicts.

The likelihood of the residuals would be the wrong guide. A fit has absorbed part of them, which
leaves correlations that do not reach into the gaps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jsntd.completion import kriging
from jsntd.completion.bases import Basis
from jsntd.completion.kriging import Evidence, Field, Kernel
from jsntd.running.programs import compiled

_MOST_STEPS = 16
_HELD_PER_STEP = 40  # fewer held-out entries than this for each step would be learned by heart
_PATIENCE, _STALL = 4, 0.01  # learning ends when so many steps gain less than this share
_RATE = 0.5  # of Adam, in the kernel's logarithms; it falls to zero over the second half
_MOMENTUM, _MEMORY = 0.6, 0.8  # short, as there are few steps and the gradient has no noise
_DAMPING = 0.3  # of the mean gradient's size: numbers that hardly matter hardly move
_LIMITS = (9.0, 4.0, 9.0, 9.0, 1.0, 1.0)  # on the size of a kernel's fields, for conditioning
# Steps of conjugate gradients. Their residual is no guide: it falls fastest where it matters least.
_COLD, _WARM, _FINAL = 14, 6, 30


def _first_kernel(bases: tuple[Basis, ...]) -> Kernel:
    """The isotropic term, and for each mode a term in which its slices are independent."""
    order = len(bases)
    powers = np.zeros((order + 1, order, 2))
    powers[0, :, 0] = [1 - basis.order for basis in bases]
    powers[1:, :, 0] = 1.25 * (1 - np.eye(order))
    variances = np.log(0.6 / (order + 1)) + (np.arange(order + 1) == 0)
    fields = variances, powers, np.zeros(order), np.log(0.25), np.zeros(2), np.zeros(2)
    return _kernel(fields)


def _kernel(fields: tuple[np.ndarray, ...] | list[np.ndarray]) -> Kernel:
    clipped = (np.clip(field, -limit, limit) for field, limit in zip(fields, _LIMITS))
    return Kernel(*jax.device_put([np.asarray(field, np.float32) for field in clipped]))


def _flat(kernel: Kernel) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(field)) for field in kernel]).astype(float)


def _moved(kernel: Kernel, change: np.ndarray) -> Kernel:
    parts = np.split(_flat(kernel) + change, np.cumsum([field.size for field in kernel])[:-1])
    return _kernel([part.reshape(field.shape) for part, field in zip(parts, kernel)])


@dataclass(frozen=True)
class LocalTerm:
    """A learned kernel, with the field that it gave on the training entries.

    Attributes:
        freedom: about how many numbers were fitted to the held-out entries.
    """

    kernel: Kernel
    evidence: Evidence
    field: Field
    freedom: int

    def _predict(self, evidence: Evidence, effort: int) -> np.ndarray:
        system, pull = compiled(kriging.pose)(self.kernel, evidence)
        field = compiled(kriging.solve)(evidence.bases, system, pull, self.field, effort)
        return np.asarray(system.gain) * np.asarray(field.entries)

    def trained(self) -> np.ndarray:
        """The residual everywhere, as predicted from the training entries."""
        return self._predict(self.evidence, _WARM)

    def given(self, residual: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """The residual everywhere, as predicted from these entries."""
        arrays = jax.device_put([a.astype(np.float32) for a in (residual, trust)])
        return self._predict(self.evidence._replace(residual=arrays[0], trust=arrays[1]), _FINAL)


def learn(
    bases: tuple[Basis, ...],
    covariates: tuple[np.ndarray, np.ndarray],
    residual: np.ndarray,
    trust: np.ndarray,
    stakes: np.ndarray,
    tick: Callable[[], None],
) -> LocalTerm:
    """The kernel that best predicts `residual` where it has `stakes` from where it has `trust`.

    Each step solves for the field and for its adjoint, both roughly and from where the last step
    left them, so the solves converge as the kernel settles. `tick` is called after each.
    """
    arrays = (*covariates, residual, trust, stakes, np.zeros(residual.shape))
    level, size, values, weights, at_stake, zeros = jax.device_put(
        [array.astype(np.float32, copy=False) for array in arrays]
    )
    evidence = Evidence(jax.device_put(bases), (level, size), values, weights)
    kernel, field, adjoint = _first_kernel(bases), Field(zeros, zeros), Field(zeros, zeros)
    steps = min(_MOST_STEPS, int(np.count_nonzero(stakes)) // _HELD_PER_STEP)
    mean = square = np.zeros_like(_flat(kernel))
    best = kernel, field
    lows: list[float] = []
    for step in range(steps + 1):
        effort = _WARM if step else _COLD
        system, pull = compiled(kriging.pose)(kernel, evidence)
        field = compiled(kriging.solve)(evidence.bases, system, pull, field, effort)
        total, slope = compiled(kriging.held_out_loss)(system, field, values, at_stake)
        loss = float(total)
        tick()
        if not np.isfinite(loss) or loss == 0:
            break
        if not lows or loss < lows[-1]:
            best = kernel, field
        lows.append(min([loss, *lows]))
        if step == steps or (step >= _PATIENCE and lows[-_PATIENCE - 1] - lows[-1] < _STALL * loss):
            break
        adjoint = compiled(kriging.solve)(evidence.bases, system, slope, adjoint, effort)
        gradient = compiled(kriging.kernel_gradient)(kernel, evidence, field, slope, adjoint)
        mean = _MOMENTUM * mean + (1 - _MOMENTUM) * _flat(gradient) / loss
        square = _MEMORY * square + (1 - _MEMORY) * (_flat(gradient) / loss) ** 2
        scale = np.sqrt(square / (1 - _MEMORY ** (step + 1)))
        rate = _RATE * min(1, 2 * (1 - step / steps)) / (1 - _MOMENTUM ** (step + 1))
        kernel = _moved(kernel, -rate * mean / (scale + _DAMPING * scale.mean() + 1e-12))
    return LocalTerm(best[0], evidence, best[1], min(mean.size, 2 * step))
