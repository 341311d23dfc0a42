"""What stays constant while the solver runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jsntd import xp
from jsntd.admm.state import State
from jsntd.constraints import Constraint
from jsntd.cores import Core
from jsntd.data.gaps import Gaps
from jsntd.data.observations import Observations
from jsntd.noise import Noise
from jsntd.priors.slices import Slices
from jsntd.pytrees import pytree, static
from jsntd.tensor import Factors

_MOST_RIDGE = 32.0  # by then nothing but the mean is left


@pytree
@dataclass(frozen=True)
class Bounds:
    """Upper bounds; None is no bound. A bounded block is nonnegative.

    Attributes:
        tensor: on every entry of the estimate, the paper's c.
        core: on every entry of the core, 1 in the paper.
        factors: on the entries of the factors, the paper's a_i: one number, or one per mode.
    """

    tensor: Any = None
    core: Any = None
    factors: Any = None


class Settings(NamedTuple):
    """The numbers that differ between the stages of a fit. All are traced.

    Attributes:
        sparsity: nats per nonzero entry, for each mode's factor.
        core_sparsity: the same for the core.
        ridge: the strength of the shrinkage.
        smooth: for each mode, whether its rows are in order; see `priors.rows`.
        uneven: whether each slice has the noise that the tuning estimated for it.
        rough: whether weighted least squares stands in for the likelihood, as in the start.
        redescending: whether gross errors lose their pull; only for a `robust` likelihood.
        held: for each mode, whether its factor stays as it is, since it sets the basis.
        tol: stop once the relative change is this small,
        precision: or once it is this share of the estimate's own statistical error.
        max_iter: stop after this many steps.
    """

    sparsity: Array
    core_sparsity: Array
    ridge: Array
    smooth: Array
    uneven: Array
    rough: Array
    redescending: Array
    held: Array
    tol: Array
    precision: Array
    max_iter: Array


class Misfit(NamedTuple):
    """The negative log-likelihood and the relative residual of an iterate."""

    loss: Array
    residual: Array


class Choices(NamedTuple):
    """The settings that the user left open, for the tuning to choose."""

    ridge: Array
    sparsity: Array
    core_sparsity: Array
    smooth: Array
    uneven: Array
    basis: Array


class Method:
    """A set of update functions for `admm_step`. It is a pytree, so its numbers are traced.

    Attributes:
        invariant: whether its steps are the same for data in other units, or padded.
        chooses: the `Choices` that the tuning may make for it.
        max_iter, tol, sparsity: the defaults of those settings; no `tol` is the statistical rule.
        first_ridge: the default ridge, from which the tuning sets out.
    """

    invariant: ClassVar[bool] = True
    chooses: ClassVar[frozenset[str]] = frozenset(Choices._fields)
    max_iter: ClassVar[int] = 1000
    tol: ClassVar[float | None] = None
    sparsity: ClassVar[float] = 0.0
    first_ridge: ClassVar[float] = 0.25

    def require(self, feature: str) -> None:
        """Raise `ValueError`, with the remedy, if the method lacks an optional feature."""

    def checked(self, dtype: DTypeLike) -> Self:
        """A copy with its numbers as arrays, if they are sound."""
        return self

    def copies(self, multipliers: int) -> int:
        """The peak memory of a dense fit in multiples of the data, with so many multipliers."""
        raise NotImplementedError

    def first_state(self, problem: "Problem", seed: Array) -> State:
        """The state before any step."""
        raise NotImplementedError

    def starter(self) -> "Method":
        """The method whose steps make the start."""
        return self

    def adopt(self, problem: "Problem", state: State) -> State:
        """The method's own state, from that of another `starter`."""
        raise NotImplementedError

    def slices(self, state: State) -> Slices | None:
        """What sets the slices apart, if the method tells them apart."""
        return None

    def freedom(self, state: State) -> Array:
        """How many unknowns the data decide, if the method knows."""
        return 0 * state.scale

    def zero_share(self, problem: "Problem", state: State) -> Array:
        """The share of the unknowns that a penalty has set to zero, if the method knows."""
        return 0 * state.scale

    def kept(self, state: State) -> object:
        """What a result needs of `state.inner`. Nothing in it may be of the data's size."""
        return None

    def update_estimate(self, problem: "Problem", state: State) -> tuple[State, Any, Misfit]:
        """The likelihood's proximal step; returns also the target of the block updates."""
        raise NotImplementedError

    def update_blocks(self, problem: "Problem", state: State, target: Any) -> State:
        """Fit the core and the factors to the target."""
        raise NotImplementedError

    def measure_change(self, problem: "Problem", old: State, new: State) -> tuple[Array, Array]:
        """The relative change of the estimate, and the change below which to stop."""
        raise NotImplementedError

    def update_constraints(self, problem: "Problem", state: State) -> State:
        """Bring the constrained variables and their multipliers up to date."""
        return state

    def residuals(self, state: State, change: Array) -> tuple[Array, ...]:
        """What the method's history has beyond the common three."""
        return ()


@pytree
@dataclass(frozen=True)
class Problem:
    """Data, model and settings. Build one with `make_problem`.

    `data`, `likelihood`, `ceiling`, `core_constraint` and `start_core` are in multiples of `unit`.

    Attributes:
        count: the number of observed entries that are stored.
        mean, mean_square: of those entries.
        quantum: the size of one count: 1, or the least positive value if that is less.
        estimate_noise: whether the noise model's parameter follows the residuals.
        measured: the share of the wanted entries that have a reading; 0 if only gaps are wanted.
        gaps: their shape, which held-out entries imitate.
        ranks: the number of columns in use; `rank` may be padded beyond it.
        start_core, start_factors: given blocks, or None for those that the start must find.
        core: its kind.
        constraints: those of the factors.
        ceiling: the bound on the tensor, if there is one.
        start_rank: the columns that the start of a CP model has room for; 0 if it has none spare.
        warm: whether all blocks are given with the right signs, so that no start is needed.
        baseline: whether one may be kept apart from the blocks.
        complete: whether no entry is missing or weighted, in data so large that this repays
            programs of its own.
        ample: whether such readings so outnumber the unknowns that none are held out.
        capacity: the length of the history.
    """

    data: Observations
    count: Array
    mean: Array
    mean_square: Array
    quantum: Array
    unit: Array
    likelihood: Noise
    estimate_noise: Array
    settings: Settings
    choose: Choices
    measured: Array
    core: Core
    core_constraint: Constraint
    constraints: tuple[Constraint, ...]
    ceiling: Array | None
    method: Method
    gaps: Gaps
    ranks: Array
    start_core: Array | None
    start_factors: tuple[Array | None, ...]
    rank: tuple[int, ...] = static(())
    start_rank: int = static(0)
    warm: bool = static(False)
    baseline: bool = static(False)
    complete: bool = static(False)
    ample: bool = static(False)
    capacity: int = static(0)

    @property
    def noise(self) -> Noise:
        """The likelihood at the stored entries."""
        return self.likelihood.bound(self.data.fields)

    @property
    def modes(self) -> range:
        return range(len(self.rank))

    @property
    def free_modes(self) -> tuple[int, ...]:
        return tuple(mode for mode, own in enumerate(self.constraints) if own.free)

    @property
    def scalable_modes(self) -> tuple[int, ...]:
        """Those all of whose columns may change their scale."""
        return tuple(mode for mode in self.modes if self.constraints[mode].scalable() is True)

    @property
    def free_basis(self) -> bool:
        """Whether the core takes up any change of a factor's basis, as in Tucker's own model."""
        return self.core.mixes and self.core_constraint.free

    @property
    def moves_core(self) -> bool:
        """Whether the core needs an update. A factor's own does that of CP's weights."""
        implied = not self.core.mixes and self.scalable_modes and not self.bounded
        return self.core_constraint.free and not implied

    @property
    def bounded(self) -> bool:
        """Whether any block has an upper bound."""
        return any(own.upper is not None for own in (self.core_constraint, *self.constraints))

    @property
    def shares_gram(self) -> bool:
        """Whether the entries' weights are a product of one weight per slice."""
        return self.complete and self.noise.least_squares and self.ceiling is None

    @property
    def has_events(self) -> bool:
        """Whether the data are counts of rare events among unlisted zeros."""
        return self.noise.discrete and self.data.zero_weight is not None

    @property
    def majorised(self) -> bool:
        """Whether such counts are so many that a CP model takes multiplicative steps."""
        return self.complete and self.has_events and not (self.moves_core or self.core.mixes)

    @property
    def most_ridge(self) -> Array:
        """The most to choose. More than Bayes has serves the gaps, at the cost of the readings."""
        return self.leeway / xp.maximum(self.measured**2, self.leeway / _MOST_RIDGE)

    @property
    def leeway(self) -> float:
        """How far shrinkage and zeros may go. Stated uncertainties ask for a fit within them."""
        return 1.0 if self.data.precision is None else 0.5

    @property
    def lengths(self) -> Array:
        """The number of rows that are fitted in each mode."""
        free = np.array([own.free for own in self.constraints], self.unit.dtype)
        return self.data.true_lengths().astype(self.unit.dtype) * free

    @property
    def sparse_modes(self) -> Array:
        """1 for each mode whose sparsity may be chosen, and 0 for the others."""
        marks = [own.entrywise & ~own.signed for own in self.constraints]
        return xp.stack(marks).astype(self.unit.dtype)

    @property
    def core_unknowns(self) -> Array:
        """CP's weights are none, as they only hold the columns' scale."""
        return self.ranks.astype(self.unit.dtype).prod() * float(self.free_basis)

    @property
    def unknowns(self) -> Array:
        """The number of entries in the blocks that are not held."""
        return self.core_unknowns + (self.lengths * self.ranks.astype(self.unit.dtype)).sum()

    def sparsity_penalty(self, core: Array, factors: Factors) -> Array:
        """That of the blocks' nonzero entries, in nats."""
        core_count, *counts = (xp.sum(a != 0, dtype=core.dtype) for a in (core, *factors))
        settings = self.settings
        return xp.sum(settings.sparsity * xp.stack(counts)) + settings.core_sparsity * core_count

    def nonzeros(self, core: Array, factors: Factors) -> Array:
        """The number of the blocks' nonzero entries."""
        return self.with_settings(sparsity=1, core_sparsity=1).sparsity_penalty(core, factors)

    def _with_each(self, change: Callable[[Constraint], Constraint]) -> "Problem":
        constraints = tuple(map(change, self.constraints))
        return replace(self, core_constraint=change(self.core_constraint), constraints=constraints)

    def relaxed(self) -> "Problem":
        """With the constraints of the start."""
        return self._with_each(lambda own: own.relaxed())

    def lifted(self) -> "Problem":
        """A `relaxed` problem with signed blocks. Nothing recompiles."""
        return self._with_each(lambda own: own.lifted())

    def constrained_as(self, other: "Problem") -> "Problem":
        return replace(self, core_constraint=other.core_constraint, constraints=other.constraints)

    def with_settings(self, **changes: ArrayLike) -> "Problem":
        """A copy with other settings, in the same dtypes and shapes, so nothing recompiles."""
        old = self.settings._asdict()
        cast = {}
        for name, value in changes.items():
            on_host = not isinstance(old[name], Array) and not isinstance(value, Array)
            cast[name] = (np if on_host else xp).full_like(old[name], value)
        return replace(self, settings=self.settings._replace(**cast))
