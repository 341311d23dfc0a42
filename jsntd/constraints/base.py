"""What the solver asks of a constraint."""

from typing import Any, ClassVar

from jax import Array

from jsntd.constraints.system import CoreSystem, RowSystem
from jsntd.priors.shrinkage import CoreModel


class Constraint:
    """The set in which a block lies, and its penalty there. Each is a pytree.

    A new one subclasses `proximal.Proximal`, which derives everything here from `prox`.

    Attributes:
        name: what `constraints=` calls it.
        signed: whether entries may be negative. It is traced, so one program serves both.
        upper: the bound on the entries, if there is one.
        free: false for a block that is held whole.
        plain: whether it is only a sign and a bound, so that the start may change the basis.
        entrywise: whether it acts on each entry alone, and so has a penalty and may be padded.
        open_basis: whether a mix of its columns can meet it too, which leaves the basis open.
        rowwise: whether it acts on each row alone, and so holds for new rows too.
    """

    name: Any
    signed: Any
    upper: Any = None
    free: ClassVar[bool] = True
    plain: ClassVar[bool] = False
    entrywise: Any = False
    rowwise: ClassVar[bool] = False
    open_basis: ClassVar[bool] = False

    def prox(self, factor: Array, step: Any) -> Array:
        """argmin over the set of penalty(a) + sum((a - factor)^2 / step) / 2.

        `step` is positive, and broadcasts to the factor.
        """
        raise NotImplementedError

    def metric(self, curvature: Array) -> Array:
        """As much of each entry's curvature as `prox` can follow in its `step`."""
        return curvature

    def solve(self, system: RowSystem, old: Array) -> Array:
        """(r, n): rows in the set that lower the system's objective from that of the `old` ones."""
        raise NotImplementedError

    def solve_core(self, system: CoreSystem, old: Array) -> Array:
        """The same for a core."""
        raise NotImplementedError

    def charging(self, sparsity: Array, inertia: Any = 0) -> "Constraint":
        """With a penalty of so many nats for an entry, if it has one.

        A change of the support must gain a further `inertia` times that.
        """
        return self

    def slope(self, system: RowSystem | CoreModel, rows: Array | None) -> Any:
        """The penalty's gradient on the support, at a factor's `rows` or in the core."""
        return 0

    def scalable(self) -> Any:
        """Whether a column may be multiplied by any positive number: one flag, or one for each."""
        return True

    def fitting_scales(self, factor: Array) -> Any:
        """What to multiply the columns by so that they come nearest to the set."""
        return 1

    def relaxed(self) -> "Constraint":
        """The constraint of the start, which must be easy to move in."""
        return self

    def lifted(self) -> "Constraint":
        """That of the signed start, in which a `plain` block is free."""
        return self

    def check(self, shape: tuple[int, ...], block: str) -> None:
        """Raise `ValueError` if no block of that shape can meet the constraint."""

    def pinned(self, block: Array) -> tuple[Array, Array]:
        """Which entries of a solution do not follow the data, and the values that hold them."""
        raise ValueError(
            f"solve has no derivative here, as the constraint {self.name!r} has none; "
            "use 'nonnegative' or 'signed', or stop_gradient"
        )
