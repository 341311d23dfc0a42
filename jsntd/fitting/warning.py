"""Warnings that point at the user's own line."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ConvergenceWarning(UserWarning):
    """A fit ended without converging, or outside its constraints."""


class Deferred(NamedTuple):
    """A warning that was held back."""

    message: str
    category: type[Warning]


_deferred: ContextVar[list[Deferred] | None] = ContextVar("deferred", default=None)


@contextlib.contextmanager
def deferred_warnings() -> Iterator[list[Deferred]]:
    """Collects the warnings of a fit that may yet be dropped."""
    said: list[Deferred] = []
    token = _deferred.set(said)
    try:
        yield said
    finally:
        _deferred.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    if (said := _deferred.get()) is not None:
        said.append(Deferred(message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
