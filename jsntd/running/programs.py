"""Compiled programs, of which only the latest are kept.

Each holds hundreds of memory mappings, and Linux aborts a process that has 65,530.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jsntd.admm.step import admm_step, solve

Found = TypeVar("Found")

_KEPT = 120  # programs: those of about twenty shapes, and a quarter of the mappings
_KEPT_SHAPES = 20  # for which a function under `jax.jit` itself keeps its traces and programs

_lock = threading.Lock()
_programs: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_shapes: set[Hashable] = set()
_jitted: list[Any] = [admm_step, solve]


def signature(tree: object) -> Any:
    """What a compiled program depends on: the structure, and each leaf's shape and dtype."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)


def bounded(jitted: Callable[..., Found]) -> Callable[..., Found]:
    """Put a function under `jax.jit` among those whose caches `note_shape` empties."""
    _jitted.append(jitted)
    return jitted


def note_shape(problem: object) -> None:
    """Count a problem's kind. `jax.jit` cannot drop one program, so at the limit all go."""
    with _lock:
        if (key := signature(problem)) not in _shapes and len(_shapes) >= _KEPT_SHAPES:
            _shapes.clear()
            for function in _jitted:
                function.clear_cache()
        _shapes.add(key)


@functools.cache
def _compiler_options(quick: bool) -> dict[str, Any] | None:
    """XLA's older CPU code generator, where it exists: it compiles a third faster."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if quick:
        options["xla_backend_optimization_level"] = 0
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def compiled(
    function: Callable[..., Found],
    transform: Callable[..., Any] | None = None,
    *settings: Hashable,
    quick: bool = False,
) -> Callable[..., Found]:
    """`function` of pytrees under `jax.jit`, after `transform(function, *settings)` if given."""

    def build() -> Callable[..., Found]:
        transformed = function if transform is None else transform(function, *settings)

        # JAX keeps a program for as long as its function lives, so each gets one of its own.
        @functools.wraps(function)
        def program(*arguments: object) -> Found:
            return transformed(*arguments)

        return jax.jit(program, compiler_options=_compiler_options(quick))

    def call(*arguments: object) -> Found:
        key = function, transform, settings, quick, signature(arguments)
        with _lock:
            _programs[key] = program = _programs.pop(key, None) or build()
            while len(_programs) > _KEPT:
                _programs.popitem(last=False)
        return program(*arguments)

    return call
