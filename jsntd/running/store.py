"""Compiled programs on disk, if the user has asked for that. Any failure here costs time only."""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np
import optax
from jax.experimental import serialize_executable

from jsntd import sources
from jsntd.atomic import replacing

_LIMIT = 500 * 2**20  # bytes: some two hundred fits' worth
_SUFFIX = ".program"
_FROM_JAXS_CACHE = "/jax/compilation_cache/cache_hits"

_folder: Path | None = None
_heard = threading.local()


def _users_cache() -> Path:
    usual = {"win32": os.environ.get("LOCALAPPDATA", "~"), "darwin": "~/Library/Caches"}
    home = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, "~/.cache")
    return Path(os.environ.get("JSNTD_CACHE") or Path(home, "jsntd"))


def cache_programs(folder: str | os.PathLike[str] | bool = True) -> None:
    """Keep compiled programs on disk from now on, so that later processes need not compile.

    `folder` is a path, True for `JSNTD_CACHE` or else the user's cache folder, or False to stop.
    It holds code that is run, so one that others can write to is refused with a warning. The least
    recently used programs are removed beyond 500 MB.
    """
    global _folder
    chosen = _users_cache() if folder is True else folder
    _folder = None if chosen is False else Path(os.path.expanduser(chosen))
    _drop_unsafe_folder()


def _is_private(facts: os.stat_result) -> bool:
    """Whether only this user can write to a file. Windows has no such bits, and is trusted."""
    if not hasattr(os, "geteuid"):
        return True
    return facts.st_uid == os.geteuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _drop_unsafe_folder() -> None:
    global _folder
    folder = _folder
    with contextlib.suppress(OSError):  # it is yet to be made, and will be private
        if folder is not None and not _is_private(folder.stat()):
            _folder = None
            warnings.warn(
                f"no compiled program is kept or read in {folder}, as it is another user's or "
                "others can write to it; give a folder of your own, or run chmod go-w on it",
                stacklevel=3,
            )


@contextlib.contextmanager
def caching(wanted: bool) -> Iterator[None]:
    """`cache_programs` for a while."""
    before = _folder
    cache_programs(wanted)
    try:
        yield
    finally:
        cache_programs(before or False)


@functools.cache
def _setting() -> bytes:
    """The libraries and the machine."""
    device, libraries = jax.devices()[0], (jax, jaxlib, np, optax)
    facts = [sys.version, *(own.__version__ for own in libraries), os.environ.get("XLA_FLAGS")]
    facts += [device.client.platform_version, device.device_kind, str(jax.device_count())]
    facts += [platform.machine(), platform.processor()]
    with contextlib.suppress(OSError):  # a home folder may be shared by unlike machines
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts += sorted({line for line in lines if line.startswith(("flags", "Features"))})
    return repr(facts).encode()


def _all_ours(structure: jax.tree_util.PyTreeDef) -> bool:
    """Whether a pytree has no class of the user's, whose code could change unseen."""
    node = structure.node_data()
    known = node is None or node[0].__module__.split(".")[0] in ("builtins", "jsntd")
    return known and all(map(_all_ours, structure.children()))


def name_of(
    function: Callable[..., object],
    transform: object,
    structure: jax.tree_util.PyTreeDef,
    key: Hashable,
) -> Path | None:
    """The file of a program for arguments of that `structure`, or None if it is not to be kept."""
    _drop_unsafe_folder()
    if _folder is None or not _all_ours(structure) or (code := sources.digest()) is None:
        return None
    text = repr((function.__module__, function.__qualname__, transform is None, key)).encode()
    return _folder / (hashlib.sha256(code + _setting() + text).hexdigest()[:40] + _SUFFIX)


def load(file: Path | None) -> jax.stages.Compiled | None:
    """The program in `file`, if that is there, whole and this user's own."""
    if file is None:
        return None
    try:
        with file.open("rb") as stream:
            content = stream.read() if _is_private(os.fstat(stream.fileno())) else b""
        digest, packed = content[:32], content[32:]
        if hashlib.sha256(file.name.encode() + packed).digest() != digest:
            return None
        with contextlib.suppress(OSError):
            os.utime(file)
        code, inputs, outputs = pickle.loads(zlib.decompress(packed))
        _wake_lapack()
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=_devices()
        )
    except Exception:  # whatever is wrong with it, compiling gives the same program
        return None


@functools.cache
def _wake_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one; a loaded program needs them."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _devices() -> list[jax.Device]:
    chosen = jax.default_device.value
    return [chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]]


def _trim(folder: Path) -> None:
    files = [(file.stat(), file) for file in folder.glob("*" + _SUFFIX)]
    room = _LIMIT
    for facts, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            file.unlink(missing_ok=True)


@functools.cache
def _listen() -> None:
    """Have each thread note its latest event in JAX."""
    jax.monitoring.register_event_listener(lambda event, **_: setattr(_heard, "last", event))


@functools.cache
def _pickle_layout_by_name() -> None:
    """JAX 0.12 takes a copy of its one `AutoLayout` for another layout, and loops then refuse."""
    if repr(layout := getattr(jax.typeof(0), "layout", None)) == "AutoLayout":
        copyreg.pickle(type(layout), repr)


def _save(file: Path, program: jax.stages.Compiled) -> None:
    """Write `program` whole or not at all, so that processes can share the folder."""
    with contextlib.suppress(Exception):  # a full disk, or a back end that cannot serialise
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        _pickle_layout_by_name()
        packed = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        with replacing(file) as stream:
            os.chmod(stream.name, 0o600)
            stream.write(hashlib.sha256(file.name.encode() + packed).digest() + packed)
        _trim(file.parent)


def compile_into(file: Path | None, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile, and keep the program in `file`, if any.

    One that came from JAX's own cache is left there: serialised again, it lacks its machine code.
    """
    if file is None:
        return lowered.compile()
    _listen()
    _heard.last = None
    program = lowered.compile()
    if _heard.last != _FROM_JAXS_CACHE:
        _save(file, program)
    return program
