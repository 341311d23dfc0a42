"""From a user's arguments to a model's blocks: the kind of core, the rank, and what is given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from jsntd.constraints import Box, Constraint, Custom, Fixed, Known
from jsntd.constraints.sparsity import PENALTIES
from jsntd.cores import CORES, Core
from jsntd.data.readings import Number
from jsntd.fitting import options
from jsntd.fitting.arguments import Model
from jsntd.fitting.constraining import asked_constraints, with_bounds, with_known
from jsntd.fitting.given import block_name
from jsntd.fitting.options import Block
from jsntd.pytrees import array, pad_to, traced
from jsntd.running.buckets import Room
from jsntd.tuning.spare import widened


@dataclass(frozen=True)
class Blocks:
    """A model's blocks, checked, in the data's own sizes and units.

    Attributes:
        starts: the values to start from, among them those of blocks that are held whole.
        asked: each block's constraint as the user named it.
        constraints: the same with its bound, its penalty and what is known of the block.
        ceiling: the bound on the tensor.
    """

    core: Core
    rank: tuple[int, ...]
    starts: dict[Block, Array]
    asked: dict[Block, Constraint]
    constraints: dict[Block, Constraint]
    ceiling: Array | None

    @property
    def pads(self) -> bool:
        """Whether rows and columns of zeros may be added without changing a constraint."""
        return all(own.entrywise for own in self.constraints.values())

    @property
    def unknown(self) -> bool:
        """Whether the start is given no column of a factor, and no bound."""
        factors = [own for key, own in self.constraints.items() if key != "core"]
        known = any(isinstance(own.relaxed(), Known) for own in factors) or self.starts.keys() - {
            "core"
        }
        return not known and all(own.upper is None for own in self.constraints.values())

    @property
    def spare(self) -> int:
        """The further components of the start."""
        guessed = "core" in self.starts and self.constraints["core"].free
        wanted = self.unknown and not guessed and not self.core.mixes
        return int(widened(self.rank[0])) - self.rank[0] if wanted else 0

    @property
    def warm(self) -> bool:
        """Whether every block is given, with signs that it may have."""
        return self.starts.keys() == self.constraints.keys() and all(
            traced(block, self.asked[key]) or bool(self.asked[key].signed | (block >= 0).all())
            for key, block in self.starts.items()
        )

    def problem_fields(self, room: Room, unit: Number, dtype: np.dtype) -> dict[str, Any]:
        """The fields of a `Problem` that is padded to `room`, on data divided by `unit`."""

        def placed(block: Array, key: Block) -> Array:
            if isinstance(key, str):
                return pad_to(array(block / unit, dtype), self.core.shape(room.rank))
            return pad_to(block, (room.shape[key], room.rank[key]))

        def constraint(key: Block) -> Constraint:
            own = self.constraints[key]
            if isinstance(own, Known):
                whole = None if own.whole is None else pad_to(own.whole, (room.rank[key],))  # type: ignore[index]
                return Known(own.base, placed(own.values, key), placed(own.mask, key), whole)
            if isinstance(own, Fixed):
                return replace(own, values=placed(own.values, key))
            if key == "core" and isinstance(own, Custom):
                return replace(own, unit=array(unit, dtype))
            if key == "core" and isinstance(own, Box) and own.upper is not None:
                return replace(own, upper=array(own.upper / unit, dtype))
            return own

        modes, starts = range(len(self.rank)), {k: placed(a, k) for k, a in self.starts.items()}
        return {
            "core": self.core,
            "core_constraint": constraint("core"),
            "constraints": tuple(map(constraint, modes)),
            "ceiling": None if self.ceiling is None else array(self.ceiling / unit, dtype),
            "ranks": array(self.rank, np.int32),
            "start_core": starts.get("core"),
            "start_factors": tuple(map(starts.get, modes)),
            "rank": room.rank,
            "start_rank": self.spare and max(room.rank[0], self.rank[0] + self.spare),
            "warm": self.warm,
        }


def _is_diagonal(core: Any, order: int) -> bool:
    """Whether a concrete core has positive values on its diagonal, and no others."""
    if core is None or traced(core) or np.ndim(core) != order or len(set(np.shape(core))) != 1:
        return False
    diagonal = CORES["diagonal"].adopt(np.asarray(core), order)  # type: ignore[arg-type]
    return bool((diagonal > 0).all()) and np.count_nonzero(core) == len(diagonal)


def _kind(model: Model, order: int) -> Core:
    if model.core not in CORES:
        raise ValueError(f"core is {model.core!r}; use 'full' for Tucker, or 'diagonal' for CP")
    return CORES["diagonal" if _is_diagonal(model.given.held.get("core"), order) else model.core]


def _rank(model: Model, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A diagonal core, or one that is held, may be longer than a mode."""
    held = model.given.held.get("core")
    if model.core == "full":
        rank = model.rank
        if np.ndim(rank) == 0 and _is_diagonal(held, len(shape)) and rank == len(held):  # type: ignore[arg-type]
            rank = np.shape(held)  # type: ignore[arg-type]
        return options.check_rank(rank, shape, within_shape=held is None)
    each = [model.rank] * len(shape) if np.ndim(model.rank) == 0 else model.rank
    if len(set(rank := options.check_rank(each, shape, within_shape=False))) > 1:
        raise ValueError(
            f"rank is {rank}, but a CP model has one rank for all modes; give one number"
        )
    return rank


def _stored(core: Any, kind: Core, order: int) -> Array:
    """A given core or its diagonal, as `kind` stores it."""
    if core.ndim == order and not kind.mixes and not traced(core):
        square = len(set(core.shape)) == 1
        if not square or np.count_nonzero(core) > np.count_nonzero(kind.adopt(core, order)):
            raise ValueError("the core in init or fixed is not diagonal, as a CP model's must be")
    return kind.adopt(core, order) if core.ndim in (1, order) else core


def _checked(key: Block, block: Array, shape: tuple[int, ...], gaps: bool) -> Array:
    if block.shape != shape:
        raise ValueError(
            f"{block_name(key)} in init or fixed has shape {block.shape}, but this data and "
            f"rank need {shape}"
        )
    if not traced(block) and (np.isinf(block) if gaps else ~np.isfinite(block)).any():
        raise ValueError(
            f"{block_name(key)} in init or fixed holds NaN or infinite values; only in a fixed "
            "factor does NaN mark a free entry"
        )
    return block


def resolved(model: Model, shape: tuple[int, ...], dtype: np.dtype, whole: bool = True) -> Blocks:
    """The blocks of a model whose arguments are in the data's terms.

    Unless it is `whole`, a factor is only some further rows, and may have any number of them.
    """
    order, (starts, held) = len(shape), model.given
    kind, rank = _kind(model, order), _rank(model, shape)
    shapes: dict[Block, tuple[int, ...]] = {
        "core": kind.shape(rank),
        **dict(enumerate(zip(shape, rank))),
    }

    def checked(key: Block, block: Any, gaps: bool) -> Array:
        block = array(block, dtype)
        if key == "core":
            return _checked(key, _stored(block, kind, order), shapes[key], False)
        return _checked(key, block, shapes[key], gaps)

    held = {key: checked(key, block, True) for key, block in held.items()}
    starts = {
        key: checked(key, block, False)
        for key, block in starts.items()
        if key not in held or (not traced(held[key]) and np.isnan(held[key]).any())
    }
    if model.penalty not in PENALTIES:
        raise ValueError(f"unknown penalty {model.penalty!r}; use 'l0' or 'l1'")
    bounds, asked = (
        options.check_bounds(model.bounds, order, dtype),
        asked_constraints(model, kind, order, dtype),
    )
    for key, own in asked.items() if whole else ():
        own.check(shapes[key], block_name(key))
    for key, own in asked.items():
        if isinstance(own, Box):
            asked[key] = replace(own, penalty=PENALTIES[model.penalty])
        elif isinstance(own, Custom):
            asked[key] = own.with_sign(shapes[key])
    constraints = with_bounds(asked, bounds, held)
    for key, values in held.items():
        constraints[key] = with_known(key, constraints[key], values)
        if not constraints[key].free:
            starts[key] = values
    if not kind.mixes and model.given.starts and starts.keys() == set(range(order)):
        starts["core"] = np.ones(rank[0], dtype)  # TensorLy's weights of None
    return Blocks(kind, rank, starts, asked, constraints, bounds.tensor)
