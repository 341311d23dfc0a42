"""Sparse nonnegative Tucker decomposition and completion of noisy tensors, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsntd.data.entries import Entries as Entries
    from jsntd.data.labelled import Labelled as Labelled

__version__ = "0.1.0"

# Names load on first use, so that `jsntd --help` and `jsntd info` never wait for JAX.
_HOMES = {
    "Entries": "data.entries",
    "Labelled": "data.labelled",
    "read": "io.reading",
}
_SUBMODULES = ("theory",)

__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jsntd.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"jsntd.{name}")
    raise AttributeError(f"module 'jsntd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBMODULES])
