"""Runs the traced pieces of a fit: alone, over a trial axis, on a mesh, or inside a trace.

A fit is a short sequence of pure functions of one trial. The runner compiles each once, and
between compiled blocks of iterations it reports progress and lets Ctrl-C through.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsntd.admm.problem import Problem, Settings
from jsntd.admm.state import State, Status, restarted, select
from jsntd.admm.step import advance
from jsntd.data.observations import Observations

Report = Callable[[str, int], None]
_BLOCK_WORK = 1e7  # stored entries times steps in one compiled block


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """XLA's older CPU code generator, where it exists: it compiles a third faster."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


@functools.cache
def _compiled(function: Callable[..., Any], batched: bool) -> Callable[..., Any]:
    return jax.jit(
        jax.vmap(function) if batched else function, compiler_options=_compiler_options()
    )


def run_block(problem: Problem, state: State, fresh: Array, steps: Array) -> tuple[State, Array]:
    """Some steps of a stage, and whether the stage has more."""
    bare = replace(state, inner=None)
    state = replace(select(fresh, restarted(bare), bare), inner=state.inner)
    state = advance(problem, state, steps)
    return state, (state.status == Status.RUNNING) & (state.iteration < problem.settings.max_iter)


@dataclass
class Runner:
    """Calls functions of one trial on `trials` of them, or on one if that is None.

    Attributes:
        last: the latest state and its settings, from which an interrupted fit is finished.
    """

    trials: int | None = None
    report: Report | None = None
    last: tuple[State, Settings] | None = None

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _compiled(function, self.trials is not None)(*arguments)

    def place(self, data: Observations) -> Observations:
        """Move the data to where the computation runs."""
        return jax.device_put(data)

    def fetch(self, tree: Any) -> Any:
        """Bring small results to the host."""
        return jax.device_get(tree)

    def each(self, value: Any) -> Any:
        """The same value for every trial."""
        return np.asarray(value) if self.trials is None else np.full(self.trials, value)

    def any(self, flags: Array) -> bool:
        """Whether any trial's flag is set."""
        return bool(self.fetch(flags).any())

    def stage(self, name: str, problem: Problem, state: State, keep: bool = True) -> State:
        """Restart the iteration count, and step until every trial has stopped."""
        steps = np.int32(np.clip(_BLOCK_WORK // problem.data.values.size, 1, 50))
        fresh, more, done = True, True, 0
        if self.report is not None:
            self.report(name, 0)
        while more:
            state, flags = self(run_block, problem, state, self.each(fresh), self.each(steps))
            fresh, more = False, self.any(flags)
            if keep:
                self.last = state, problem.settings
            if self.report is not None:
                before, done = done, int(self.fetch(state.iteration).max())
                self.report(name, done - before)
        return state


class TracedRunner(Runner):
    """Inside a trace: nothing is read back, so every stage is one loop and none is skipped."""

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return jax.jit(function)(*arguments)

    def any(self, flags: Array) -> bool:
        return True

    def stage(self, name: str, problem: Problem, state: State, keep: bool = True) -> State:
        return self(run_block, problem, state, jnp.bool_(True), problem.settings.max_iter)[0]
