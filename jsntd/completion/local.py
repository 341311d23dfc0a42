"""The local term: a kernel learned by its error on held-out entries, and what it predicts.

The likelihood of the residuals would be the wrong guide. A fit has absorbed part of them, which
leaves correlations that do not reach into the gaps.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jsntd.completion import kriging
from jsntd.completion.bases import Basis
from jsntd.completion.kriging import Evidence, Field, Kernel
from jsntd.running.programs import compiled

_MOST_STEPS = 16
_HEAT = 2  # steps after which one of several bases is chosen; the first kernel favours some
_HELD_PER_STEP = 40  # fewer held-out entries than this for each step would be learned by heart
_PATIENCE, _STALL = 3, 0.01  # learning ends when so many steps gain less than this share
_RATE = 0.35  # of Adam, in the kernel's logarithms; it falls to zero over the second half
_MOMENTUM, _MEMORY = 0.6, 0.8  # short, as there are few steps and the gradient has no noise
_DAMPING = 0.3  # of the mean gradient's size: numbers that hardly matter hardly move
_LIMITS = (9.0, 4.0, 9.0, 9.0, 1.0, 1.0)  # on the size of a kernel's fields, for conditioning
# Steps of conjugate gradients. Their residual is no guide: it falls fastest where it matters least.
_COLD, _WARM = (14, 8), (6, 4)  # for the field and for its adjoint
_FINAL = 20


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
        loss: that field's, on the held-out entries.
        freedom: about how many numbers were fitted to the held-out entries.
    """

    kernel: Kernel
    evidence: Evidence
    field: Field
    loss: float
    freedom: int

    def _predict(self, evidence: Evidence, effort: int) -> np.ndarray:
        system, pull = compiled(kriging.pose)(self.kernel, evidence)
        field = compiled(kriging.solve)(evidence.bases, system, pull, self.field, effort)
        return np.asarray(system.gain) * np.asarray(field.entries)

    def trained(self) -> np.ndarray:
        """The residual everywhere, as predicted from the training entries."""
        return self._predict(self.evidence, _WARM[0])

    def given(self, residual: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """The residual everywhere, as predicted from these entries."""
        arrays = jax.device_put([a.astype(np.float32) for a in (residual, trust)])
        return self._predict(self.evidence._replace(residual=arrays[0], trust=arrays[1]), _FINAL)


def _descent(evidence: Evidence, stakes: jax.Array, steps: int) -> Iterator[LocalTerm]:
    """The best term so far, at the start and after each step of Adam, until it stalls.

    Each step solves for the field and for its adjoint, both roughly and from where the last step
    left them, so the solves converge as the kernel settles.
    """
    bases, zeros = evidence.bases, jax.device_put(np.zeros(stakes.shape, np.float32))
    kernel, field, adjoint = _first_kernel(bases), Field(zeros, zeros), Field(zeros, zeros)
    mean = square = np.zeros_like(_flat(kernel))
    lows: list[float] = []
    for step in range(steps + 1):
        forward, backward = _WARM if step else _COLD
        system, pull = compiled(kriging.pose)(kernel, evidence)
        field = compiled(kriging.solve)(bases, system, pull, field, forward)
        total, slope = compiled(kriging.held_out_loss)(system, field, evidence.residual, stakes)
        loss = float(total)
        if not lows or loss < lows[-1]:
            best = LocalTerm(kernel, evidence, field, loss, min(mean.size, 2 * step))
        lows.append(best.loss)
        yield best
        stalled = step >= _PATIENCE and lows[-_PATIENCE - 1] - lows[-1] < _STALL * loss
        if step == steps or stalled or not 0 < loss < np.inf:
            return
        adjoint = compiled(kriging.solve)(bases, system, slope, adjoint, backward)
        gradient = compiled(kriging.kernel_gradient)(kernel, evidence, field, slope, adjoint)
        mean = _MOMENTUM * mean + (1 - _MOMENTUM) * _flat(gradient) / loss
        square = _MEMORY * square + (1 - _MEMORY) * (_flat(gradient) / loss) ** 2
        scale = np.sqrt(square / (1 - _MEMORY ** (step + 1)))
        rate = _RATE * min(1, 2 * (1 - step / steps)) / (1 - _MOMENTUM ** (step + 1))
        kernel = _moved(kernel, -rate * mean / (scale + _DAMPING * scale.mean() + 1e-12))


def learn(
    choices: Sequence[tuple[Basis, ...]],
    covariates: tuple[np.ndarray, np.ndarray],
    residual: np.ndarray,
    trust: np.ndarray,
    stakes: np.ndarray,
    tick: Callable[[], None],
) -> LocalTerm:
    """The kernel that best predicts `residual` where it has `stakes` from where it has `trust`.

    Each of the `choices` of bases gets a few steps, and the best goes on. `tick` follows each step.
    """
    level, size, values, weights, at_stake = jax.device_put(
        [array.astype(np.float32, copy=False) for array in (*covariates, residual, trust, stakes)]
    )
    steps = min(_MOST_STEPS, int(np.count_nonzero(stakes)) // _HELD_PER_STEP)

    def advanced(terms: Iterator[LocalTerm], count: int) -> list[LocalTerm]:
        last = []
        for term in itertools.islice(terms, count):
            last = [term]
            tick()
        return last

    evidences = (Evidence(jax.device_put(b), (level, size), values, weights) for b in choices)
    descents = (_descent(evidence, at_stake, steps) for evidence in evidences)
    heats = ((advanced(descent, _HEAT + 1)[0], descent) for descent in descents)
    leader, descent = min(heats, key=lambda heat: heat[0].loss)
    return [leader, *advanced(descent, steps)][-1]
