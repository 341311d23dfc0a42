"""What stands between a damaged file and the caller."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class Refusal(ValueError):
    """A message that already names its cause and remedy, which `parsing` lets through."""


def memory() -> int:
    """Bytes of physical memory, or a generous guess where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**37


def spell(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def check_size(shape: Sequence[int]) -> None:
    """Refuse a claimed shape that could not be held as float64."""
    if 8 * math.prod(map(int, shape)) > memory():
        raise Refusal(
            f"it claims {spell(shape)} values, more than fit in {memory() / 1e9:.0f} GB of "
            "memory; if the file is intact, save a part of it or a list of its entries"
        )


def damaged(kind: str, cause: object) -> Refusal:
    return Refusal(f"the {kind} is damaged or cut short ({cause}); copy or save it again")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report a library's failure as a damaged file: on bad bytes they raise almost any type."""
    try:
        yield
    except (Refusal, ImportError, PermissionError):
        raise
    except Exception as error:
        raise damaged(kind, str(error)[:120] or type(error).__name__) from error
