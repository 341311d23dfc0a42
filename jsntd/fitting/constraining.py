"""Each block's constraint, from `constraints=`, `bounds=` and `fixed=`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jsntd import xp
from jsntd.admm.problem import Bounds
from jsntd.constraints import NAMED, Box, Constraint, Custom, Fixed, Known
from jsntd.constraints.custom import SHORT_STEP
from jsntd.cores import Core
from jsntd.fitting.arguments import Model
from jsntd.fitting.given import block_name
from jsntd.fitting.options import Block
from jsntd.pytrees import array, traced

_ROUNDING = 1e-5  # of a block's largest entry


def meets(constraint: Constraint, block: Any) -> bool:
    """Whether a block is in the constraint's set, up to rounding."""
    with xp.on_host():
        moved = np.asarray(constraint.prox(block, SHORT_STEP)) - block
    return bool(np.abs(moved).max() <= _ROUNDING * np.abs(block).max())


def _constraint(own: Any, dtype: np.dtype) -> Constraint:
    if isinstance(own, str):
        if own not in NAMED:
            raise ValueError(
                f"unknown constraint {own!r}; use one of {', '.join(map(repr, NAMED))}, or an "
                "instance of a class under jsntd.register_constraint"
            )
        return replace(NAMED[own], signed=array(NAMED[own].signed, bool))  # type: ignore[type-var]
    if isinstance(own, type):
        raise ValueError(f"the constraint {own.__name__} is a class; pass an instance of it")
    if not hasattr(own, "prox") or any(leaf is own for leaf in jax.tree.leaves(own)):
        raise ValueError(
            f"{own!r} is no constraint; give a name, or decorate a class that has "
            "prox(factor, step) with jsntd.register_constraint"
        )
    cast = jax.tree.map(lambda a: array(a, dtype) if isinstance(a, float) else a, own)
    return Custom(np.False_, cast, np.ones((), dtype))


def asked_constraints(
    model: Model, kind: Core, order: int, dtype: np.dtype
) -> dict[Block, Constraint]:
    """One constraint for all blocks reaches the core only if a core can have it."""
    wanted = "nonnegative" if model.constraints is None else model.constraints
    if not isinstance(wanted, Mapping):
        one, wanted = _constraint(wanted, dtype), dict.fromkeys(range(order), wanted)
        if kind.mixes and isinstance(one, (Box, Custom)):
            wanted["core"] = wanted[0]
    keys: list[Block] = ["core", *range(order)]
    asked = {key: _constraint(wanted.get(key, "nonnegative"), dtype) for key in keys}
    if not kind.mixes and wanted.get("core", "nonnegative") != "nonnegative":
        raise ValueError(
            "a CP model's weights are sizes, and nonnegative; constrain a mode instead"
        )
    if not isinstance(asked["core"], (Box, Custom)):
        raise ValueError(
            f"the core cannot be {asked['core'].name!r}, which speaks of a factor's rows or "
            "columns; use 'nonnegative' or 'signed' there"
        )
    return asked


def with_known(key: Block, base: Constraint, values: Array) -> Constraint:
    """The constraint of a block that is held whole, or but for its NaN."""
    if traced(values, base):
        return Fixed(values, base.signed)
    mask = ~np.isnan(values)
    known, name = np.where(mask, values, 0), block_name(key)
    if not base.signed and (known < 0).any():
        raise ValueError(
            f"{name} is fixed but has negative entries; remove them, or give "
            f"constraints={{{key!r}: 'signed'}}"
        )
    if base.upper is not None and known.max() > base.upper:
        raise ValueError(f"{name} is fixed above its bound {base.upper:g}; raise that")
    if not base.entrywise and not isinstance(base, Custom):
        with xp.on_host():
            filled = Known(base, known, mask).prox(known.astype(float), 1.0)  # type: ignore[arg-type]
        if not meets(base, np.asarray(filled)):
            raise ValueError(f"{name} cannot be {base.name!r} with the entries that are fixed")
    return (
        Fixed(known, base.signed)
        if mask.all()
        else Known(base, known, mask, mask.all(0) if mask.all(0).any() else None)
    )  # type: ignore[arg-type]


def with_bounds(
    asked: dict[Block, Constraint], bounds: Bounds, held: Mapping
) -> dict[Block, Constraint]:
    """A bound does not bind if the blocks on the other side of the product can take the scale."""
    found, free_modes = dict(asked), [key for key in asked if key != "core" and key not in held]
    for key, own in asked.items():
        if isinstance(key, str):
            upper = bounds.core
            binds = bounds.factors is not None or not any(asked[k].scalable() for k in free_modes)
        else:
            upper = None if bounds.factors is None else bounds.factors[key]
            binds = (
                bounds.core is not None or key in held or "core" in held or not asked["core"].plain
            )
        if upper is None:
            continue
        if not isinstance(own, Box) or own.signed:
            raise ValueError(
                f"bounds go with nonnegative blocks only, and {block_name(key)} has another "
                "constraint; leave out one of the two"
            )
        found[key] = replace(own, upper=upper, binds=binds)
    return found
