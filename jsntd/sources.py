"""The package's source files as they were when it was imported.

Its modules load on first use, so their code is known only for as long as no file has changed.
"""

import functools
import hashlib
import os
from pathlib import Path

_HOME = Path(__file__).parent


def _stamps() -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for folder, _, names in os.walk(_HOME):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            try:
                facts = os.stat(path)
            except OSError:  # an update is under way
                return {}
            found[path] = facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns
    return found


_AT_IMPORT = _stamps()


@functools.cache
def _contents() -> bytes:
    return hashlib.sha256(b"\0".join(Path(p).read_bytes() for p in sorted(_AT_IMPORT))).digest()


def digest() -> bytes | None:
    """A hash of the code that runs, or None if its files have changed or cannot be read."""
    try:
        contents = _contents()
    except OSError:
        return None
    return contents if _AT_IMPORT and _stamps() == _AT_IMPORT else None
