"""A short digest of everything that decides a row, the same from one process to the next."""

import functools
import hashlib
import numbers
import types
from collections.abc import Mapping

import jax
import numpy as np

_DEPTH = 8  # objects can refer to themselves
# Stored sweeps are resumed by their fingerprints, so the numbers below must never change.
_DIGITS = 12  # 48 bits: two of a million rows coincide in one sweep out of 500
_WAVES = (0.5, 1.0, 2.0)  # radians per entry, so that no mode's length is a whole period
_GRAIN = 1000  # steps per unit of overlap: far coarser than rounding, far finer than a new draw


def _parts(value: object) -> list[object]:
    """What an object is made of. A named function is known by its name, a local one by its code."""
    if isinstance(value, Mapping):
        return [(name, value[name]) for name in sorted(value, key=str)]
    if isinstance(value, (list, tuple)):
        return list(value)
    if isinstance(value, (set, frozenset)):
        return sorted(value, key=str)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType) and "<" in value.__qualname__:
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, captured]
    if isinstance(value, (types.FunctionType, types.ModuleType, type)):
        return [value.__name__]
    return [type(value).__name__, getattr(value, "__dict__", None)]


def _describe(value: object, depth: int) -> str:
    if value is None or isinstance(value, (str, bytes)):
        return repr(value)
    if isinstance(value, numbers.Real):
        return repr(float(value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, (np.ndarray, np.generic, jax.Array)):
        array = np.ascontiguousarray(value)
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.view(np.uint8).data).hexdigest()}"
    parts = _parts(value) if depth < _DEPTH else []
    return f"({','.join(_describe(part, depth + 1) for part in parts)})"


def fingerprint(*values: object) -> str:
    """Hexadecimal digits, after a letter that keeps table readers from seeing a number."""
    return "f" + hashlib.sha256(_describe(values, 0).encode()).hexdigest()[:_DIGITS]


def outline(tensor: np.ndarray) -> tuple[object, ...]:
    """A drawn tensor to three digits, as another machine or release may round it differently.

    Its norm and its overlaps with three fixed waves tell it from any other draw.
    """
    flat = np.nan_to_num(tensor.ravel().astype(float))
    norm, places = np.linalg.norm(flat), np.arange(flat.size, dtype=float)
    overlaps = [round(_GRAIN * (flat @ np.cos(rate * places)) / norm) for rate in _WAVES]
    return tensor.shape, str(tensor.dtype), np.isnan(tensor).sum().item(), f"{norm:.3e}", overlaps
