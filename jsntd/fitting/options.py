"""Checks of the arguments other than the data. Each error names the cause and the remedy."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jsntd.admm.problem import Bounds
from jsntd.priors.rows import ALWAYS, NEVER
from jsntd.pytrees import array, traced

Seed: TypeAlias = int | Array | np.ndarray
Block: TypeAlias = int | str  # a mode, or "core"
Held: TypeAlias = Block | Iterable[Block] | Mapping[Block, ArrayLike] | None
Smooth: TypeAlias = str | bool | int | Iterable[int | str] | None
AnyBounds: TypeAlias = Bounds | Mapping[str, ArrayLike] | ArrayLike | None


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def check_count(name: str, value: object) -> int:
    """A whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}")
    return int(value)


def check_number(name: str, value: object, dtype: DTypeLike, order: int | None = None) -> Array:
    """A finite number from 0 up; with `order`, one per mode, which one number stands for."""
    wanted = "a number" if order is None else f"a number, or {order} (one per mode),"
    problem = f"{name} must be {wanted} that is finite and not negative, not {value!r}"
    try:
        found = array(value, dtype)
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    sound = traced(found) or bool(np.all((found >= 0) & np.isfinite(found)))
    if not sound or found.shape not in ((), (order,)):
        raise ValueError(problem)
    return found if order is None else found * np.ones(order, dtype)


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"data has shape {shape}; give a tensor of order 2 or more, not empty")


def check_rank(
    rank: Any, shape: tuple[int, ...], name: str = "rank", within_shape: bool = True
) -> tuple[int, ...]:
    """One rank per mode. A single number stands for all, and modes of length 1 then take 1."""
    if np.ndim(rank) == 0:
        single = check_count(name, rank.item() if hasattr(rank, "item") else rank)
        rank = [single if length > 1 else 1 for length in shape]
    if len(rank) != len(shape):
        raise ValueError(
            f"{name} has length {len(rank)} but the data has {len(shape)} modes, shape {shape}; "
            "give one rank per mode, or one number"
        )
    found = tuple(check_count(name, r.item() if hasattr(r, "item") else r) for r in rank)
    for mode, (r, length) in enumerate(zip(found, shape)):
        if r > length and within_shape:
            raise ValueError(
                f"{name} {r} is above the length {length} of mode {mode}; "
                f"use at most {length} there, as in {tuple(map(min, found, shape))}"
            )
    return found


def named_modes(smooth: Smooth, dims: tuple[str, ...] | None) -> Smooth:
    """`smooth` with numbers in place of the names of modes."""
    if is_auto(smooth) or not isinstance(smooth, Iterable):
        return smooth
    modes = [smooth] if isinstance(smooth, str) else smooth
    return tuple(dims.index(mode) if dims and mode in dims else mode for mode in modes)


def check_smooth(smooth: Smooth, order: int) -> Array:
    """For each mode, `ALWAYS` if the user says that it is ordered, and else `NEVER`."""
    if is_auto(smooth) or smooth is None or isinstance(smooth, (bool, np.bool_)):
        smooth = range(order) if not is_auto(smooth) and smooth else ()
    found = np.full(order, NEVER, np.int32)
    for mode in (
        smooth if isinstance(smooth, Iterable) and not isinstance(smooth, str) else [smooth]
    ):
        whole = isinstance(mode, numbers.Integral) and not isinstance(mode, bool)
        if not whole or not -order <= int(mode) < order:
            raise ValueError(
                f"smooth holds {mode!r}; use 'auto', False, or the ordered modes, by name or by "
                f"number from 0 to {order - 1}"
            )
        found[int(mode)] = ALWAYS
    return array(found, np.int32)


def check_bounds(bounds: Any, order: int, dtype: DTypeLike) -> Bounds:
    """`Bounds` from itself, a dict of its fields, or one number, which bounds the tensor."""
    if isinstance(bounds, Mapping) and set(bounds) <= {"tensor", "core", "factors"}:
        bounds = Bounds(**bounds)
    elif isinstance(bounds, numbers.Real) or getattr(bounds, "shape", None) == () or bounds is None:
        bounds = Bounds(tensor=bounds)
    if not isinstance(bounds, Bounds):
        raise ValueError(
            f"bounds is {bounds!r}; give upper bounds as jsntd.Bounds(tensor=, core=, factors=)"
        )
    checked = {}
    for name, value in vars(bounds).items():
        if value is not None:
            modes = order if name == "factors" else None
            checked[name] = check_number(f"bounds.{name}", value, dtype, modes)
            if not traced(value) and not np.all(checked[name] > 0):
                raise ValueError(f"bounds.{name} must be positive; leave it out for no bound")
    return Bounds(**checked)


def seed_bits(seed: Any) -> Array:
    """32 bits from an integer or a JAX random key."""
    if isinstance(seed, numbers.Integral):
        return array(int(seed) % (2**32 - 5), np.uint32)
    if not hasattr(seed, "dtype") or jnp.issubdtype(seed.dtype, jnp.floating):
        raise ValueError(f"seed must be an integer or a JAX random key, not {seed!r}")
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    words = array(seed, np.uint32).reshape(-1)
    return (words * np.uint32(0x9E3779B1) ** np.arange(len(words), dtype=np.uint32)[::-1]).sum(
        dtype=np.uint32
    )
