"""The fields of a fitted model, apart from what can be done with it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from jsntd.admm.state import History, SplitHistory, Status
from jsntd.cores import CORES
from jsntd.data.inputs import Data, as_labelled, framed
from jsntd.data.labelled import Labelled, Layout, wrap_factor
from jsntd.fitting.selection import RankSelection
from jsntd.noise import Noise
from jsntd.pytrees import traced

_NOT_TRACED = (
    "status",
    "penalty",
    "dims",
    "from_xarray",
    "layout",
    "constraints",
    "core_constraint",
    "core_fixed",
)
_UNCOMPARED = "coords", "selection"


class Finished:
    """What the results of all methods tell of how their fit ended."""

    status: Status
    history: History | SplitHistory

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def n_iter(self) -> int:
        """The steps of the final stage, which is the one on all entries."""
        return len(self.history.change)

    def _ending(self) -> str:
        return f"{self.status.name.lower()} after {self.n_iter} steps"


@dataclass(frozen=True)
class _Static:
    """A result's fields that are no leaves. Labels are arrays, so `key` compares them."""

    key: Hashable
    values: dict[str, Any] = field(compare=False)


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Finished):
    """A Tucker or CP model.

    Attributes:
        coefficients: a Tucker model's `core`, or a CP model's `weights`.
        matrices: the factors as plain arrays. See `factors`.
        status: why the solver stopped; `status.message` gives the remedy.
        history: objective, residual and relative change at each step of the final stage; for
            `ADMM` also the primal and dual residuals.
        noise: the noise model, with its scale as given or estimated.
        sparsity: the penalty of a nonzero entry in each mode's factor, as given or chosen.
        ridge: the strength of the shrinkage, as given or chosen.
        penalty: "l0" or "l1".
        core_sparsity: the penalty of a nonzero entry in the core, if it has one.
        held_out_loss: the mean of `noise.loss` on the held-out entries, if any were.
        agreement: with restarts, the mean cosine between these columns and the other starts'.
        infeasibility: for `Paper`, the relative distance from the tensor that its boxed copies
            multiply out to. For `ADMM`, whose feasible copies these are, the last primal residual.
            None for the default method.
        dims, coords: the names of the modes and the labels along them, where the data had any.
        from_xarray: whether the data was a `DataArray`.
        layout: for data from pandas, how it was laid out.
        smoothness: for each mode, the correlation of neighbouring rows in the prior; 0 is none.
        slice_scales: for each mode, each slice's noise relative to `noise`.
        row_priors, dispersion: what `transform` needs to solve for a row as the fit did: each
            mode's ridge and its correction, and the residuals' dispersion under `noise`.
        constraints, core_constraint: the name of each factor's, and of the core's.
        fixed: for each mode, true where its factor's entry was known; or None if none was.
        core_fixed: whether the core was held.
        censored: the limits of the fit, if it had any.
        selection: with `rank="auto"`, what `select_rank` found. It is not saved.
    """

    coefficients: np.ndarray
    matrices: tuple[np.ndarray, ...]
    status: Status
    history: History | SplitHistory
    noise: Noise
    sparsity: tuple[float, ...]
    ridge: float
    penalty: str = "l0"
    core_sparsity: float | None = None
    held_out_loss: float | None = None
    agreement: float | None = None
    infeasibility: float | None = None
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    from_xarray: bool = False
    layout: Layout | None = None
    smoothness: tuple[float, ...] = ()
    slice_scales: tuple[np.ndarray, ...] = ()
    row_priors: tuple[np.ndarray, ...] | None = None
    dispersion: float = 1.0
    constraints: tuple[str, ...] = ()
    core_constraint: str = "nonnegative"
    fixed: tuple[np.ndarray | None, ...] = ()
    core_fixed: bool = False
    censored: tuple[Any, Any] | None = None
    selection: RankSelection | None = None

    def __post_init__(self) -> None:
        if not self.constraints:
            vars(self)["constraints"] = ("nonnegative",) * len(self.matrices)
        if not self.fixed:
            vars(self)["fixed"] = (None,) * len(self.matrices)
        if not self.smoothness:
            vars(self)["smoothness"] = (0.0,) * len(self.matrices)
        if not self.slice_scales:
            vars(self)["slice_scales"] = tuple(np.ones(len(matrix)) for matrix in self.matrices)

    @property
    def is_cp(self) -> bool:
        return self.coefficients.ndim == 1

    @property
    def core(self) -> np.ndarray:
        """The core tensor. That of a CP model is built on request."""
        return CORES["full"].adopt(self.coefficients, len(self.matrices))  # type: ignore[arg-type, return-value]

    @property
    def weights(self) -> np.ndarray:
        """The sizes of a CP model's components."""
        if not self.is_cp:
            raise AttributeError("a Tucker model has no weights; see core, or fit it with jsntd.cp")
        return self.coefficients

    @property
    def factors(self) -> list[Any]:
        """One (length, rank) matrix per mode; labelled if the data came from xarray or pandas."""
        if traced(self.matrices):
            return list(self.matrices)
        return [wrap_factor(matrix, mode, self) for mode, matrix in enumerate(self.matrices)]

    @property
    def _unconstrained(self) -> bool:
        """Whether the blocks are `Paper`'s iterates."""
        return self.infeasibility is not None and not isinstance(self.history, SplitHistory)

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(matrix.shape[1] for matrix in self.matrices)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(matrix) for matrix in self.matrices)

    def _labelled(self, data: Data) -> Labelled:
        """Data in the model's terms. For NMF a `DataFrame` has labels, as it has in `cp`."""
        return framed(data, self.dims) if self.is_cp and len(self.shape) == 2 else as_labelled(data)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.coefficients, self.factors))

    @classmethod
    def _leaf_names(cls) -> list[str]:
        return [f.name for f in fields(cls) if f.name not in (*_NOT_TRACED, *_UNCOMPARED)]

    def tree_flatten(self) -> tuple[list[object], _Static]:
        held = {name: getattr(self, name) for name in _NOT_TRACED}
        labels = [(name, *np.asarray(own).astype(str)) for name, own in self.coords.items()]
        others = {name: getattr(self, name) for name in _UNCOMPARED}
        static = _Static((*held.values(), *labels), held | others)
        return [getattr(self, name) for name in self._leaf_names()], static

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: Sequence[object]) -> Self:
        values: dict[str, Any] = dict(zip(cls._leaf_names(), leaves))
        return cls(**values, **static.values)
