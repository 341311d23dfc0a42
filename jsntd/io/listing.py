"""Names, and the files of a folder, in the order in which people count."""

import re
from collections.abc import Sequence
from pathlib import Path


def natural(text: str) -> tuple[list[str | int], str]:
    """A sort key under which `pose9` comes before `pose10`."""
    parts = re.split(r"(\d{1,30})", text.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], text


def files_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """The files with these suffixes in natural order, but for hidden ones and Office's locks."""
    paths = [path for path in folder.iterdir() if path.suffix.lower() in suffixes]
    shown = [path for path in paths if path.is_file() and not path.name.startswith((".", "~$"))]
    return sorted(shown, key=lambda path: (natural(path.stem), path.name))
