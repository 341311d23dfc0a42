"""Runs the pure pieces of a fit from the host, alone or over a trial axis.

Between compiled blocks of iterations it reports progress and lets Ctrl-C through.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd import xp
from jsntd.admm.problem import Problem, Settings
from jsntd.admm.state import State
from jsntd.pytrees import Tree, lane
from jsntd.running.programs import Effort, Recipe, jit_is_off
from jsntd.running.progress import Report
from jsntd.tuning.runner import Found, Runner, run_block


class _Block(NamedTuple):
    """The most stored entries times steps, and the most steps, between two looks of the host."""

    work: float
    steps: int


_CPU_BLOCK = _Block(1e7, 50)  # about a tenth of a second
_ACCELERATOR_BLOCK = _Block(1e10, 1000)  # each look leaves the device idle, so few stages need two
# Times as fast is a step that forms no Gram matrix for each row. Every block touches its working
# memory afresh, which for one such step would cost as much again.
_CHEAP_GAIN = 8


def block_steps(entries: int, backend: str) -> int:
    """How many steps to take in one compiled block."""
    block = _CPU_BLOCK if backend == "cpu" else _ACCELERATOR_BLOCK
    return int(np.clip(block.work // entries, 1, block.steps))


def _in_numpy(function: Callable[..., Found], arguments: tuple[object, ...]) -> Found:
    """The function's results in the dtypes that JAX would give them; NumPy's are often wider."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.asarray(leaf) for leaf in leaves]
    real = min((a.dtype for a in leaves if a.dtype.kind == "f"), key=lambda dtype: dtype.itemsize)

    def narrowed(leaf: object) -> np.ndarray:
        found = np.asarray(leaf)
        return found.astype(
            {"f": real, "i": np.int32}.get(found.dtype.kind, found.dtype), copy=False
        )

    with xp.on_host():
        return jax.tree.map(narrowed, function(*jax.tree.unflatten(structure, leaves)))


@dataclass
class HostRunner(Runner):
    """Calls functions of one trial on `trials` of them, or on one if that is None.

    Attributes:
        last: the latest state and its settings, from which an interrupted fit is finished.
        effort: that with which to compile.
        on_host: whether to compile only the step, and run the rest in NumPy.
    """

    trials: int | None = None
    report: Report | None = None
    last: tuple[State, Settings] | None = None
    effort: Effort = "optimised"
    on_host: bool = False

    def recipe(self, function: Callable[..., object]) -> Recipe:
        """How one trial's `function` is to be compiled."""
        return Recipe(function, None if self.trials is None else jax.vmap, effort=self.effort)

    def _compiling(self) -> None:
        if self.report is not None:
            self.report("compiling", 0)

    def __call__(self, function: Callable[..., Found], *arguments: object) -> Found:
        if self.on_host and function is not run_block:
            # NumPy refuses a singular or non-finite matrix, where JAX gives NaN and goes on.
            with contextlib.suppress(np.linalg.LinAlgError):
                return _in_numpy(function, arguments)
        return self.recipe(function).program(arguments, self._compiling).ready()(*arguments)

    def on_factors(self, function: Callable[..., Found], *arguments: object) -> Found:
        arguments = self.fetch(arguments)
        if self.trials is None:
            return _in_numpy(function, arguments)
        each = (_in_numpy(function, lane(arguments, k)) for k in range(self.trials))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def rehearse(self, stages: Callable[["HostRunner"], object]) -> None:
        """Go through `stages` on zeros, so that all of their programs compile side by side."""
        if not (self.on_host or jit_is_off()):
            stages(_Rehearsal(self.trials, self.report, effort=self.effort))

    def begin_step(self, problem: Problem, state: State) -> None:
        """Have the step for such a state compiled, and do not wait for it."""
        if not jit_is_off():
            _Rehearsal(self.trials, self.report, effort=self.effort).stage("", problem, state)

    def place(self, data: Tree) -> Tree:
        """Move the data to where the computation runs."""
        return jax.device_put(data)

    def fetch(self, tree: Tree) -> Tree:
        return jax.device_get(tree)

    def each(self, value: ArrayLike) -> Array:
        trials = () if self.trials is None else (self.trials,)
        return super().each(np.full((*trials, *np.shape(value)), value))

    def any(self, flags: Array) -> bool:
        return bool(self.fetch(flags).any())

    def offer(self, state: State, settings: Settings) -> None:
        self.last = state, settings

    def repeat(self, body: Callable[[Tree], tuple[Tree, Array]], carry: Tree) -> Tree:
        """A trial that is done goes round with the others, so `body` must then change nothing."""
        more = True
        while more:
            carry, flags = body(carry)
            more = self.any(flags)
        return carry

    def stages(self, name: str, problem: Problem, each: list[Settings], state: State) -> State:
        for settings in each:
            state = self.stage(name, replace(problem, settings=settings), state)
        return state

    def stage(self, name: str, problem: Problem, state: State, offer: bool = True) -> State:
        cheap = problem.shares_gram or problem.majorised
        entries = problem.data.values.size // (_CHEAP_GAIN if cheap else 1)
        steps = np.int32(block_steps(entries, jax.default_backend()))
        fresh, more, done = True, True, 0
        if self.report is not None:
            self.report(name, 0)
        while more:
            state, flags = self(run_block, problem, state, self.each(fresh), self.each(steps))
            fresh, more = False, self.any(flags)
            if offer:
                self.offer(state, problem.settings)
            if self.report is not None:
                before, done = done, int(self.fetch(state.iteration).max())
                self.report(name, done - before)
        return state


class _Rehearsal(HostRunner):
    """Waits for no program and runs none. On zeros, every loop ends after one turn."""

    def __call__(self, function: Callable[..., Found], *arguments: object) -> Found:
        results = self.recipe(function).program(arguments, self._compiling).results
        return jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape), results)

    def stage(self, name: str, problem: Problem, state: State, offer: bool = True) -> State:
        return self(run_block, problem, state, self.each(True), self.each(np.int32(0)))[0]
