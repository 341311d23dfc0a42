"""The array library of the code around the step: `jax.numpy`, or NumPy inside `on_host`.

A small fit spends far longer on compiling its start and its tuning than on running them. Written
against this module, those functions run in NumPy as they are, and still go under a trace.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Carry = TypeVar("Carry")

_host = ContextVar("host", default=False)
_PLANNED = 2**12  # elements, from which on a product repays the search for a call of BLAS


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Within it this module is NumPy, which like JAX lets infinities and NaN pass in silence."""
    token = _host.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _host.reset(token)


def is_host() -> bool:
    return _host.get()


def in_jax(function: Callable[..., Carry]) -> Callable[..., Carry]:
    """For a function of pytrees that NumPy cannot run: on the host it is one small program."""
    program = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Carry:
        if not _host.get():
            return function(*arguments, **named)
        token = _host.set(False)
        try:
            return jax.device_get(program(*arguments, **named))
        finally:
            _host.reset(token)

    return call


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(np if _host.get() else jnp, name)


def einsum(subscripts: str, *operands: Any) -> Any:
    """At full precision, which accelerators otherwise lower for float32."""
    if not _host.get():
        return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)
    planned = len(operands) > 2 or max(map(np.size, operands)) >= _PLANNED
    return np.einsum(subscripts, *operands, optimize=planned)


def gather(array: Any, index: Any) -> Any:
    """array[index], for indices known to be in range."""
    if _host.get():
        return array[index]
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def updated(array: Any, index: Any, values: Any) -> Any:
    """A copy of `array` with `values` at `index`."""
    if not _host.get():
        return jnp.asarray(array).at[index].set(values)
    copy = np.array(array)
    copy[index] = values
    return copy


def trimmed(count: Any) -> slice:
    """The first `count` places in NumPy. Under a trace shapes are fixed, so there it is all."""
    return slice(int(count) if _host.get() else None)


def running_max(values: Any, axis: int) -> Any:
    return np.maximum.accumulate(values, axis) if _host.get() else jax.lax.cummax(values, axis)


def rsqrt(values: Any) -> Any:
    return 1 / np.sqrt(values) if _host.get() else jax.lax.rsqrt(values)


def stop_gradient(tree: Carry) -> Carry:
    return tree if _host.get() else jax.lax.stop_gradient(tree)


def apart(matrix: Any) -> Any:
    """Keeps a transpose out of a product, which that would put on XLA's slow CPU kernel."""
    return matrix if _host.get() else jax.lax.optimization_barrier(matrix)


def cond(condition: Any, chosen: Callable[[], Carry], other: Callable[[], Carry]) -> Carry:
    if _host.get():
        return chosen() if condition else other()
    return jax.lax.cond(condition, chosen, other)


def while_loop(more: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if not _host.get():
        return jax.lax.while_loop(more, body, carry)
    while more(carry):
        carry = body(carry)
    return carry


def in_turn(function: Callable[..., Any], *stacks: Any) -> Any:
    """A function that broadcasts, along the stacks' first axis; traced, one item at a time."""
    return function(*stacks) if _host.get() else jax.lax.map(lambda each: function(*each), stacks)


def one_by_one(function: Callable[[Any], Any], items: Any) -> Any:
    """The stack of a function's results, with the memory of one item at a time."""
    return np.stack(list(map(function, items))) if _host.get() else jax.lax.map(function, items)


def repeated(count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`body(turn, carry)` for so many turns."""
    if not _host.get():
        return jax.lax.fori_loop(0, count, body, carry)
    for turn in np.arange(count, dtype=np.int32):
        carry = body(turn, carry)
    return carry
