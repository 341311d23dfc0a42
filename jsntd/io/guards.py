"""What stands between a damaged file and the caller."""

import errno
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jsntd.limits import memory_cap

MOST_MODES = 32  # the most that all of NumPy's functions take
_HARMLESS = 2**24  # values, or 128 MB: too few to doubt, however small their file
_COPIES = 8  # of its contents that parsing a file may hold at once
_VALUES_PER_BYTE = 2**14  # sixteen times what deflate makes of an array of zeros


class Refusal(ValueError):
    """A message that already names its cause and remedy, which `parsing` lets through."""


def memory() -> int:
    """The bytes that this process may have, or a generous guess where the system does not tell."""
    return int(cap) if (cap := memory_cap()) < math.inf else 2**37


def spell(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def check_size(shape: Sequence[int], stored: float = math.inf, copies: int = 1) -> None:
    """Refuse a claimed shape that could not be held as float64, or come from `stored` bytes.

    `copies` is how many of them its reader holds at once.
    """
    count = math.prod(map(int, shape))
    if count > max(_HARMLESS, _VALUES_PER_BYTE * stored):
        raise Refusal(
            f"it claims {spell(shape)} values but stores {stored:,} bytes; copy it again, "
            "or if it is nearly empty save a list of its entries"
        )
    if 8 * copies * count > memory():
        raise Refusal(
            f"it claims {spell(shape)} values, more than fit in {memory() / 1e9:.0f} GB of "
            "memory; if the file is intact, save a part of it or a list of its entries"
        )


def check_unpacked(size: int) -> None:
    """Refuse an archive whose contents would leave no room to parse them."""
    if size > memory() // _COPIES:
        raise Refusal(
            f"it unpacks to {size / 1e9:.3g} GB or more, too much to read in "
            f"{memory() / 1e9:.0f} GB of memory; if the file is intact, unpack it and read a part"
        )


def warn(message: str) -> None:
    """Warn at the line that called `read`."""
    here, level = os.path.dirname(__file__), 1
    while sys._getframe(level - 1).f_code.co_filename.startswith(here):
        level += 1
    warnings.warn(message, stacklevel=level)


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
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise damaged(kind, str(error)[:120] or type(error).__name__) from error
