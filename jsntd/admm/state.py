"""What the solver carries from one step to the next."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.cores import CORES, kind_of
from jsntd.data.entries import check_indices
from jsntd.data.listed import predict
from jsntd.pytrees import pytree, select
from jsntd.tensor import Factors


class Status(enum.IntEnum):
    """Why the solver stopped."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    NON_FINITE = 3
    INTERRUPTED = 4

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.message


_MESSAGES = {
    Status.RUNNING: "not finished; take more steps",
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "did not converge within max_iter; raise max_iter or tol, or go on with init=",
    Status.NON_FINITE: "an iterate was non-finite, so this is the last good one; "
    "check the noise model and its scale, or use float64",
    Status.INTERRUPTED: "interrupted; go on with init=",
}


class History(NamedTuple):
    """One number per iteration.

    Attributes:
        objective: negative log-likelihood plus the sparsity penalty, in nats, before the step.
        residual: ||y - estimate|| / ||y|| over the observed entries, before the step.
        change: the step's relative change, which the stopping rule compares with `tol`.
    """

    objective: Array | np.ndarray
    residual: Array | np.ndarray
    change: Array | np.ndarray


class SplitHistory(NamedTuple):
    """The `History` of `ADMM`.

    Attributes:
        primal_residual: the largest relative distance between the two sides of a constraint.
        dual_residual: the change, times how much stiffer the step was than the data alone.
    """

    objective: Array | np.ndarray
    residual: Array | np.ndarray
    change: Array | np.ndarray
    primal_residual: Array | np.ndarray
    dual_residual: Array | np.ndarray


def as_history(rows: Sequence[Any] | Array | np.ndarray) -> History | SplitHistory:
    """The kind of history that has so many rows."""
    return (History if len(rows) == len(History._fields) else SplitHistory)(*rows)


@pytree
@dataclass(frozen=True)
class State:
    """An iterate. Read `core`, `factors`, `iteration`, `status`, `change` and `history`.

    Attributes:
        scaled_core: the core for the data divided by `unit`.
        scale: the spread of the residuals, in the same units.
        parameter: the value that they give the noise model's parameter.
        inner: the method's own variables, multipliers among them.
        records: (fields, capacity), the rows of `history`.
    """

    scaled_core: Array
    factors: Factors
    unit: Array
    scale: Array
    parameter: Array
    inner: Any
    iteration: Array
    status: Array
    change: Array
    records: Array

    def _stored_core(self) -> Array:
        extra = self.scaled_core.ndim - self.unit.ndim
        return self.scaled_core * self.unit.reshape(self.unit.shape + (1,) * extra)

    @property
    def core(self) -> Array:
        """That of a CP model is built on request."""
        return self._per_trial(lambda core, factors: CORES["full"].adopt(core, len(factors)))

    @property
    def weights(self) -> Array:
        """The diagonal of a CP model's core."""
        if self.scaled_core.ndim != self.unit.ndim + 1:
            raise AttributeError("a Tucker model has no weights; see core")
        return self._stored_core()

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def history(self) -> History | SplitHistory:
        """Valid up to `iteration`, zero after it."""
        return as_history(jnp.moveaxis(self.records, -2, 0))

    def _per_trial(self, function: Callable[[Array, Factors], Array]) -> Array:
        for _ in range(self.unit.ndim):
            function = jax.vmap(function)
        return function(self._stored_core(), self.factors)

    def reconstruct(self) -> Array:
        """The whole estimate."""
        return self._per_trial(lambda core, factors: kind_of(core).tensor(core, factors))

    def predict(self, indices: ArrayLike) -> Array:
        """The estimate at an (m, d) array of indices. A traced one out of range gives NaN."""
        index = jnp.asarray(check_indices(indices, tuple(a.shape[-2] for a in self.factors)))
        return self._per_trial(lambda core, factors: predict(core, factors, index))


def new_state(core: Array, factors: Factors, unit: Array, inner: Any, capacity: int) -> State:
    """The state before the first step."""
    one = xp.ones((), core.dtype)
    records = xp.zeros((len(History._fields), capacity), core.dtype)
    running = xp.int32(Status.RUNNING)
    return State(core, tuple(factors), unit, one, one, inner, xp.int32(0), running, one, records)


def restarted(state: State) -> State:
    """The same iterate, with its count, status and history cleared."""
    return replace(
        state,
        iteration=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
        records=jnp.zeros_like(state.records),
    )


def in_unit(state: State, unit: Array) -> State:
    """A state from other data starts afresh, scaled by the ratio of the two data's sizes."""
    bare = replace(state, inner=None, unit=unit)
    return replace(select(state.unit == unit, bare, restarted(bare)), inner=state.inner)
