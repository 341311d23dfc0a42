"""Algorithm 1 of Zhang and Ng, as a second set of update functions."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jsntd.admm.likelihood import off_zero
from jsntd.admm.problem import Method, Misfit, Problem
from jsntd.admm.splitting import (
    ascend,
    box,
    hard_threshold,
    next_estimate,
    shifted_solver,
)
from jsntd.admm.state import State, new_state
from jsntd.cores import Full
from jsntd.noise.base import check_positive
from jsntd.pytrees import array, pytree, static
from jsntd.tensor import (
    Factors,
    contract,
    divide,
    gram,
    kronecker_solver,
    mode_inner,
    mode_product,
    tucker,
    unfold,
)

_NO_EXTRAS = (
    "Paper has no fixed, core_sparsity, ridge, smooth, weights or l1 penalty; leave them out, or "
    "use the default method"
)
_REFUSALS = {
    "constraints": "Paper has only its own boxes; leave out constraints=, or use another method",
    "cp": "Paper fits a full core; for a CP model use the default method or ADMM()",
    "Entries": "Paper acts on every entry, so it needs a dense array; pass entries.to_dense(), or "
    "use another method",
    "mesh": "Paper runs on one device; leave out mesh=, or shard trials with fit_batch",
    "restarts": "restarts need a random start; leave out restarts, or Paper",
    "noise='auto'": "noise='auto' needs the default method or ADMM; name the noise",
    "derivative": "solve has no derivative here, as Paper's iterates do not settle at a solution; "
    "use the default method, or stop_gradient",
}


class Splitting(NamedTuple):
    """The paper's variables besides the core and the factors; the manual gives their symbols."""

    estimate: Array
    boxed_estimate: Array
    boxed_core: Array
    sparse_factors: Factors
    boxed_factors: Factors
    model_dual: Array
    estimate_dual: Array
    core_dual: Array
    sparse_duals: Factors
    box_duals: Factors


def truncated_hosvd(tensor: Array, rank: tuple[int, ...]) -> tuple[Array, Factors]:
    """The sequentially truncated higher-order SVD, each column's sign set to a positive sum."""
    factors = []
    for mode, size in enumerate(rank):
        rows = unfold(tensor, mode)
        if size <= rows.shape[1] < rows.shape[0]:
            factor = jnp.linalg.svd(rows, full_matrices=False)[0][:, :size]
        else:
            factor = jnp.linalg.eigh(gram(rows.T))[1][:, ::-1][:, :size]
        factors.append(jnp.where(factor.sum(0, keepdims=True) < 0, -factor, factor))
        tensor = mode_product(tensor, factors[-1].T, mode)
    return tensor, tuple(factors)


@pytree
@dataclass(frozen=True)
class Paper(Method):
    """Pass as `method=` to run the paper's Algorithm 1. Its iterates need not be nonnegative.

    Attributes:
        beta: the penalty of the model, tensor and core constraints: one number, or those three.
        rho: the penalty that ties each factor to its sparse copy.
        alpha: the penalty that ties each factor to its boxed copy.
        as_printed: keep two misprints: the second beta in the core's system, and no box term in
            the factors' update.
    """

    beta: Any = 250.0
    rho: Any = 0.1
    alpha: Any = 0.1
    as_printed: bool = static(False)

    invariant, chooses, first_ridge = False, frozenset(), 0.0
    max_iter, tol, sparsity = 300, 1e-4, 5.0  # the paper's own

    def require(self, feature: str) -> None:
        raise ValueError(_REFUSALS.get(feature, _NO_EXTRAS))

    def checked(self, dtype: DTypeLike) -> Self:
        """A copy with each penalty as an array, if it is positive and of the right size."""
        arrays: dict[str, Any] = {
            name: array(getattr(self, name), dtype) for name in ("beta", "rho", "alpha")
        }
        for name, value in arrays.items():
            check_positive(name, value)
            if value.shape not in ((), (3,) if name == "beta" else ()):
                raise ValueError(f"{name} must be one number" + ", or three" * (name == "beta"))
        return replace(self, **arrays)

    def copies(self, multipliers: int) -> int:
        return 16

    def first_state(self, problem: Problem, seed: Array) -> State:
        """The given blocks, or the truncated SVD of the zero-filled data.

        The core's multiplier is zero, and the factors are their own copies.
        """
        y, given = problem.data.values, problem.start_factors
        core, factors = truncated_hosvd(y, problem.rank)
        core = core if problem.start_core is None else problem.start_core
        factors = tuple(found if a is None else a for found, a in zip(factors, given))
        zero = jnp.zeros_like(core)
        inner = Splitting(y, y, core, factors, factors, y, y, zero, factors, factors)
        return new_state(core, factors, problem.unit, inner, problem.capacity)

    def kept(self, state: State) -> tuple[Array, Factors]:
        return state.inner.boxed_core, state.inner.boxed_factors

    def _betas(self) -> Array:
        return jnp.broadcast_to(self.beta, (3,))

    def update_estimate(self, problem: Problem, state: State) -> tuple[State, Array, Misfit]:
        """Step 1: the likelihood's prox where observed, and the plain average elsewhere."""
        data, split, (beta_model, beta_box, _) = problem.data, state.inner, self._betas()
        noise = problem.noise.working(problem.estimate_noise, state.parameter)
        model = tucker(state.scaled_core, state.factors)
        pull = beta_model * model + beta_box * split.boxed_estimate
        step = 1 / (beta_model + beta_box)
        centre = (pull - split.model_dual - split.estimate_dual) * step
        estimate = next_estimate(noise.prox, data, centre, step)
        own = noise.score if noise.multiplier else noise.loss  # finite beyond the domain too
        loss = data.total(own(off_zero(problem, model, 1e-6), data.values))
        squares = data.total((data.values - model) ** 2)
        misfit = Misfit(loss, jnp.sqrt(divide(squares, problem.mean_square * problem.count)))
        target = estimate + split.model_dual / beta_model
        return replace(state, inner=split._replace(estimate=estimate)), target, misfit

    def update_core(self, state: State, target: Array) -> Array:
        """Step 2: least squares to the target, tied to the boxed core."""
        split, (beta_model, beta_box, beta_core) = state.inner, self._betas()
        tie = (beta_core * split.boxed_core - split.core_dual) / beta_model
        shift = (beta_box if self.as_printed else beta_core) / beta_model
        grams = [gram(factor) for factor in state.factors]
        return kronecker_solver(grams, shift)(contract(target, state.factors) + tie)

    def update_factor(self, state: State, target: Array, mode: int) -> Array:
        """Step 3: least squares to the target, tied to the factor's sparse and boxed copies."""
        core, factors, split, beta = state.scaled_core, state.factors, state.inner, self._betas()[0]
        matrix = beta * Full().mode_gram(core, core, [gram(a) for a in factors], mode)
        right = beta * mode_inner(contract(target, factors, mode), core, mode)
        right += self.rho * split.sparse_factors[mode] - split.sparse_duals[mode]
        shift = self.rho
        if not self.as_printed:
            right += self.alpha * split.boxed_factors[mode] - split.box_duals[mode]
            shift += self.alpha
        return shifted_solver(matrix, shift)(right)

    def update_blocks(self, problem: Problem, state: State, target: Array) -> State:
        state = replace(state, scaled_core=self.update_core(state, target))
        for mode in range(len(problem.rank)):
            factors = list(state.factors)
            factors[mode] = self.update_factor(state, target, mode)
            state = replace(state, factors=tuple(factors))
        return state

    def measure_change(self, problem: Problem, old: State, new: State) -> tuple[Array, Array]:
        before = old.inner.estimate
        change = divide(optax.tree.norm(new.inner.estimate - before), optax.tree.norm(before))
        return change, problem.settings.tol

    def update_constraints(self, problem: Problem, state: State) -> State:
        """Steps 4 to 7: the three boxes, the l0 prox, and the multipliers."""
        core, factors, old = state.scaled_core, state.factors, state.inner
        (beta_model, beta_box, beta_core), rho, alpha = self._betas(), self.rho, self.alpha
        uppers = [constraint.upper for constraint in problem.constraints]
        boxed_estimate = box(old.estimate + old.estimate_dual / beta_box, problem.ceiling)
        boxed_core = box(core + old.core_dual / beta_core, problem.core_constraint.upper)
        sparse = tuple(
            hard_threshold(factor + dual / rho, weight / rho)
            for factor, dual, weight in zip(factors, old.sparse_duals, problem.settings.sparsity)
        )
        boxed = tuple(box(a + n / alpha, top) for a, n, top in zip(factors, old.box_duals, uppers))

        split = Splitting(
            old.estimate,
            boxed_estimate,
            boxed_core,
            sparse,
            boxed,
            model_dual=ascend(old.model_dual, beta_model, old.estimate, tucker(core, factors)),
            estimate_dual=ascend(old.estimate_dual, beta_box, old.estimate, boxed_estimate),
            core_dual=ascend(old.core_dual, beta_core, core, boxed_core),
            sparse_duals=ascend(old.sparse_duals, rho, factors, sparse),
            box_duals=ascend(old.box_duals, alpha, factors, boxed),
        )
        return replace(state, inner=split)
