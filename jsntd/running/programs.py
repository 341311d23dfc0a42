"""Compiled programs, of which only the latest are kept.

Each holds many memory mappings, and Linux aborts a process that has 65,530.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np

from jsntd.admm.step import admm_step, solve
from jsntd.running.memory import cores
from jsntd.tuning.runner import run_block

Found = TypeVar("Found")
Effort = Literal["quick", "optimised"]

_KEPT = 240  # programs: a large fit has about ten, of 100 mappings on JAX 0.10 and 200 on 0.12
_STEP = 4  # of those does a step count as: it has up to 600, and a small fit has little else
_KEPT_SHAPES = 20  # for which a function under `jax.jit` itself keeps its traces and programs
_MOST_MAPPINGS = 45_000  # leaves room for a few more of those: a traced fit has over 4,000
_MAPS = Path("/proc/self/maps")

_COMPILERS = 4  # threads; a fit has about as many large programs
_CPU_COMMON = {
    "xla_cpu_use_fusion_emitters": False,  # the older generator compiles in half the time
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # it keeps more temporaries alive
    # These two take a quarter of the compiling, and a step has next to nothing for them to find.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
    "xla_cpu_parallel_codegen_split_count": min(cores(), _COMPILERS),  # each part has a fixed cost
}
_CPU_OPTIONS: dict[str, dict[str, Any]] = {
    "quick": _CPU_COMMON
    | {"xla_backend_optimization_level": 0, "xla_cpu_experimental_ynn_fusion_type": ""},
    "optimised": _CPU_COMMON
    | {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512},
}
_CONTEXT = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
)

_lock = threading.RLock()
_programs: OrderedDict[tuple["Recipe", Hashable], "_Program"] = OrderedDict()
_shapes: dict[Hashable, set[Hashable]] = {}
_jitted: list[Any] = [admm_step, solve]


def _kind(leaf: object) -> object:
    dtype = getattr(leaf, "dtype", None)
    return type(leaf) if dtype is None else jax.dtypes.canonicalize_dtype(dtype)


def jit_is_off() -> bool:
    """Whether the user has asked for `jax.disable_jit`, to debug."""
    return bool(getattr(jax.config, "jax_disable_jit", False))


def _as_array(leaf: object) -> object:
    return jax.numpy.asarray(leaf) if isinstance(leaf, (np.ndarray, np.generic)) else leaf


def signature(tree: object) -> Any:
    """What a compiled program depends on: the structure, and each leaf's shape and dtype."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(a), _kind(a)) for a in leaves)


def bounded(jitted: Callable[..., Found]) -> Callable[..., Found]:
    """Put a function under `jax.jit` among those whose caches `note_shape` empties."""
    _jitted.append(jitted)
    return jitted


def is_crowded() -> bool:
    """Whether the process is near Linux's limit on memory mappings."""
    return _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPPINGS


def note_shape(problem: object, use: Hashable = None) -> None:
    """Count a problem's kind. `jax.jit` cannot drop one program, so at a limit all go."""
    with _lock:
        if use not in _shapes.get(key := signature(problem), ()):
            if (key not in _shapes and len(_shapes) >= _KEPT_SHAPES) or is_crowded():
                _shapes.clear()
                for function in _jitted:
                    function.clear_cache()
            _shapes.setdefault(key, set()).add(use)


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _compiler_options(effort: Effort) -> dict[str, Any]:
    """Those of the CPU compiler's options for that effort that this version of it has."""
    wanted = _CPU_OPTIONS[effort] if jax.default_backend() == "cpu" else {}
    if not wanted or _accepts(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepts({name: value})}


@dataclass(frozen=True)
class Recipe:
    """`function` of pytrees, after `transform(function, *settings)` if given.

    Attributes:
        effort: how much compiling time to spend on its running time.
    """

    function: Callable[..., Any]
    transform: Callable[..., Any] | None = None
    settings: tuple[Hashable, ...] = ()
    effort: Effort = "optimised"

    def _jitted(self) -> jax.stages.Wrapped:
        function = self.function
        transformed = self.transform(function, *self.settings) if self.transform else function

        # JAX keeps a program for as long as its function lives, so each gets one of its own.
        @functools.wraps(function)
        def program(*arguments: object) -> object:
            return transformed(*arguments)

        return jax.jit(program, compiler_options=_compiler_options(self.effort) or None)

    def _begin(self, arguments: tuple[object, ...], key: Hashable) -> "_Program":
        """Trace now, and compile in the background."""
        lowered = self._jitted().lower(*arguments)
        compiling = _workers().submit(lowered.compile)

        def ready() -> Callable[..., Any]:
            if compiling.exception() is not None:  # it may pass, as a lack of memory does
                with _lock:
                    _programs.pop((self, key), None)
            return compiling.result()

        return _Program(lowered.out_info, ready)

    def _eager(self, *arguments: object) -> object:
        return self._jitted()(*jax.tree.map(_as_array, arguments))

    def program(self, arguments: tuple[object, ...], waiting: Callable[[], None]) -> "_Program":
        """The program for such arguments. `waiting` is called first if it has yet to be made."""
        if jit_is_off() and not self.settings:
            return _Program(None, lambda: self._eager)
        key = self.effort, signature(arguments), _context()
        with _lock:
            if (program := _programs.pop((self, key), None)) is None:
                waiting()
                if self.settings:  # over a mesh, only `jax.jit` itself moves the arguments
                    jitted = self._jitted()
                    program = _Program(None, lambda: jitted)
                else:
                    program = self._begin(arguments, key)
                while _programs and _load() >= _KEPT:
                    _programs.popitem(last=False)
            _programs[self, key] = program
        return program


class _Program(NamedTuple):
    """The shapes of a program's results, and a function that waits for the program."""

    results: Any
    ready: Callable[[], Callable[..., Any]]


def _load() -> int:
    return sum(_STEP if recipe.function is run_block else 1 for recipe, _ in _programs)


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_COMPILERS, "jsntd-compiler")


def _context() -> tuple[str, ...]:
    """JAX's settings that change what a function is traced to, or where it runs."""
    return tuple(str(getattr(jax.config, name, None)) for name in _CONTEXT)


def compiled(function: Callable[..., Found]) -> Callable[..., Found]:
    """`function` of pytrees as a compiled program."""
    recipe = Recipe(function)
    return lambda *arguments: recipe.program(arguments, lambda: None).ready()(*arguments)
