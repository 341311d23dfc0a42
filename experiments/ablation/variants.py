"""A variant is the solver with some of its constants or functions replaced."""

import ast
import contextlib
import importlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

from jsntd.admm.step import admm_step
from jsntd.running import programs

Patches = dict[str, Any]


def parse(variant: str) -> Patches:
    """The patches of a text such as "admm.copies._ROUNDS=2;tuning.search._CUT=2".

    A text without "=" only labels the code as it is, such as that of another checkout.
    """
    pairs = (part.split("=", 1) for part in variant.split(";") if "=" in part)
    return {name: ast.literal_eval(value) for name, value in pairs}


@contextlib.contextmanager
def applied(patches: Patches) -> Iterator[None]:
    """Within it, fits run the variant. Programs that were traced from other code are dropped."""

    def forget() -> None:
        # The tuning is no part of the step, which takes longest to compile.
        keep = all(name.startswith(("tuning.", "fitting.")) for name in patches)
        for key in list(programs._programs):
            if not (keep and key[0].function.__name__ == "run_block"):  # type: ignore[index]
                del programs._programs[key]
        if not keep:
            admm_step.clear_cache()  # type: ignore[attr-defined]

    with contextlib.ExitStack() as stack:
        for name, value in patches.items():
            module, attribute = f"jsntd.{name}".rsplit(".", 1)
            old = getattr(importlib.import_module(module), attribute)
            value = type(old)(*value) if hasattr(old, "_fields") else value
            stack.enter_context(mock.patch(f"jsntd.{name}", value))
        if patches:
            forget()
            stack.callback(forget)
        yield
