"""Writes that either replace a file whole or leave it as it was."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_drafts: set[Path] = set()


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` names, through any links, or an `OSError` if it cannot be written."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{path} names a folder; give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder of {path} does not exist; create it, or use another")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a pipe or a device; give the name of a plain file")
    # Renaming over a file needs no right to the file itself, so its protection is checked here.
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} is read-only; use another name, or allow writing to it")
    # Only a trial tells of read-only mounts, quotas and access lists.
    trial = _draft(target)
    try:
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise _failed(path, error) from None
    return target


def _draft(target: Path) -> Path:
    """A new name in the same folder, since a rename is atomic only within one file system."""
    return target.with_name(f".jsntd-{secrets.token_hex(6)}.tmp")


def _failed(path: str | os.PathLike[str], error: OSError) -> OSError:
    failure = type(error)(
        f"{path} cannot be written ({error.strerror or error}); use another folder or disk"
    )
    failure.errno = error.errno
    return failure


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose bytes become the file at `path` once the block ends without an error."""
    target = check_writable(path)
    _drafts.add(draft := _draft(target))
    try:
        with draft.open("xb") as stream:
            with contextlib.suppress(OSError):  # no older file, or a disk without permissions
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise _failed(path, error) from error
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)


def remove_drafts() -> None:
    """Remove the files that are still being written, for a process that ends without unwinding."""
    for draft in list(_drafts):
        with contextlib.suppress(OSError):
            draft.unlink()
