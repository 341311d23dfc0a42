"""JAX's cache of compiled programs on disk, if the user has asked for that."""

import contextlib
import os
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_ON = {
    "jax_compilation_cache_max_size": 500 * 2**20,  # bytes: some two hundred fits' worth
    "jax_persistent_cache_min_compile_time_secs": 0.0,
}


def _users_cache() -> str | Path:
    usual = {"win32": os.environ.get("LOCALAPPDATA", "~"), "darwin": "~/Library/Caches"}
    home = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, "~/.cache")
    own = os.environ.get("JSNTD_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return own or Path(home, "jsntd")


def _is_usable(folder: Path) -> bool:
    """Whether this user can write there, and no other. Windows has no such bits, and is trusted."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except OSError:
        return False
    shared = facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "geteuid") and (shared or facts.st_uid != os.geteuid()):
        warnings.warn(
            f"no compiled program is kept or read in {folder}, as it is another user's or "
            "others can write to it; give a folder of your own, or run chmod go-w on it",
            stacklevel=3,
        )
        return False
    return os.access(folder, os.W_OK)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def cache_programs(folder: str | os.PathLike[str] | bool = True) -> None:
    """Turn on JAX's cache of compiled programs, so that later processes need not compile.

    `folder` is a path, True for `JSNTD_CACHE` or else the user's cache folder, or False to stop.
    It holds code that is run, so one that others can write to is refused with a warning. The least
    recently used programs are removed beyond 500 MB.
    """
    chosen = _users_cache() if folder is True else folder
    path = None if chosen is False else Path(os.path.expanduser(chosen))
    _configure(
        _ON | {"jax_compilation_cache_dir": str(path) if path and _is_usable(path) else None}
    )


@contextlib.contextmanager
def caching(wanted: bool) -> Iterator[None]:
    """`cache_programs` for a while."""
    before = {name: getattr(jax.config, name) for name in (*_ON, "jax_compilation_cache_dir")}
    cache_programs(wanted)
    try:
        with warnings.catch_warnings():  # a damaged or full cache costs time only
            warnings.filterwarnings("ignore", "Error (read|writ)ing persistent compilation cache")
            yield
    finally:
        _configure(before)
