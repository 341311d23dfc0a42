"""Optional dependencies, imported when first needed."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or raise an `ImportError` with the line that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from jsntd's '{extra}' extra: "
            f'run pip install "jsntd[{extra}]", or pip install ".[{extra}]" in a checkout'
        ) from error
