"""One file inside gzip, bzip2, xz or a zip archive."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath
from weakref import WeakSet

from jsntd.io.guards import Refusal, check_unpacked, parsing
from jsntd.io.options import some

_COMPRESSORS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9](1AY|\x17rE)": "bz2", rb"\xfd7zXZ": "lzma"}
_ON_TRUST = 2**27  # bytes written before the whole size is known, so no archive fills the disk
_CHUNK = 2**22  # bytes unpacked between checks of the size, and so the most that memory holds
_folders: WeakSet[tempfile.TemporaryDirectory[str]] = WeakSet()


def discard_copies() -> None:
    """Remove what is being unpacked, in a process that is about to end without unwinding."""
    for folder in list(_folders):
        shutil.rmtree(folder.name, ignore_errors=True)


def compressor(head: bytes) -> str | None:
    """The module that unpacks a file which starts with `head`."""
    return next((name for magic, name in _COMPRESSORS.items() if re.match(magic, head)), None)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if len(files) != 1:
        held = some(member.filename for member in files) or "no file"
        raise Refusal(f"the zip archive holds {held}; unpack it, or zip one data file alone")
    if files[0].flag_bits & 1:
        raise Refusal("the zip archive has a password; unpack it first")
    check_unpacked(files[0].file_size)
    return files[0]


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary copy of the file inside `path`, a compressed file or a zip archive."""
    with path.open("rb") as packed:
        module = compressor(packed.read(16))
    _folders.add(temporary := tempfile.TemporaryDirectory(prefix="jsntd-"))
    with temporary as folder:
        with parsing("compressed file"), ExitStack() as stack:
            if module is None:
                archive = stack.enter_context(zipfile.ZipFile(path))
                member = _only_member(archive)
                name, stream = member.filename, stack.enter_context(archive.open(member))
            else:
                name, stream = path.stem, stack.enter_context(import_module(module).open(path))
            # The archive's name for the file tells its kind, and never where it goes.
            target = Path(folder, "data" + re.sub(r"[^\w.]", "", PurePosixPath(name).suffix[:9]))
            copy = stack.enter_context(target.open("wb"))
            while chunk := stream.read(_CHUNK):
                check_unpacked(stream.tell())
                if stream.tell() <= _ON_TRUST:
                    copy.write(chunk)
            if copy.tell() < stream.tell():
                stream.seek(copy.tell())
                shutil.copyfileobj(stream, copy)
        yield target
