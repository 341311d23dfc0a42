"""How the stages of a fit are called: here inside a trace, and in `running/` from the host."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd.admm.problem import Problem, Settings
from jsntd.admm.state import State, Status, restarted
from jsntd.admm.step import advance, solve
from jsntd.pytrees import Tree, select

Found = TypeVar("Found")


def run_block(problem: Problem, state: State, fresh: Array, steps: Array) -> tuple[State, Array]:
    """Some steps of a stage, and whether the stage has more."""
    bare = replace(state, inner=None)
    state = replace(select(fresh, restarted(bare), bare), inner=state.inner)
    state = advance(problem, state, steps)
    return state, (state.status == Status.RUNNING) & (state.iteration < problem.settings.max_iter)


class Runner:
    """Calls the pure pieces of one trial. Nothing is read back, so each stage is one loop."""

    def __call__(self, function: Callable[..., Found], *arguments: object) -> Found:
        return function(*arguments)

    def on_factors(self, function: Callable[..., Found], *arguments: object) -> Found:
        """Call a function that reads nothing of the data's size, and may be slow to compile."""
        return self(function, *arguments)

    def fetch(self, tree: Tree) -> Tree:
        """Bring small results to where the stages are called from."""
        return tree

    def each(self, value: ArrayLike) -> Array:
        """The same value for every trial."""
        return np.asarray(value)  # type: ignore[return-value]

    def any(self, flags: Array) -> bool:
        """False only if no trial's flag is set, so that a stage with no steps can be skipped."""
        return True

    def offer(self, state: State, settings: Settings) -> None:
        """Note the best model so far, which an interrupted fit hands over."""

    def repeat(self, body: Callable[[Tree], tuple[Tree, Array]], carry: Tree) -> Tree:
        """Apply `body` until it says that there is no more to do; at least once."""

        def turn(now: tuple[Tree, Array]) -> tuple[Tree, Array]:
            carry, more = body(now[0])
            return carry, more.astype(bool)

        return jax.lax.while_loop(lambda now: now[1], turn, (carry, jnp.bool_(True)))[0]

    def stage(self, name: str, problem: Problem, state: State, offer: bool = True) -> State:
        """Restart the iteration count, and step until the stopping rule is met."""
        return solve(problem, restarted(state))

    def stages(self, name: str, problem: Problem, each: list[Settings], state: State) -> State:
        """One stage after another. As a loop, they compile the step only once."""

        def one(state: State, settings: Settings) -> tuple[State, None]:
            return self.stage(name, replace(problem, settings=settings), state), None

        return jax.lax.scan(one, state, jax.tree.map(lambda *a: jnp.stack(a), *each))[0]
