"""The kinds of core: full for a Tucker model, and diagonal for CP and NMF."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jsntd import xp
from jsntd.cores.base import Core
from jsntd.cores.diagonal import Diagonal
from jsntd.cores.full import Full
from jsntd.pytrees import traced

__all__ = ["CORES", "Core", "Diagonal", "Full", "kind_of", "multiply_out"]

CORES: dict[str, Core] = {kind.name: kind for kind in (Full(), Diagonal())}


def kind_of(core: object) -> Core:
    """The kind whose stored values these are. A diagonal core is stored as a vector."""
    return CORES["diagonal" if getattr(core, "ndim", None) == 1 else "full"]


def multiply_out(core: Any, factors: Sequence[Any]) -> np.ndarray:
    """The model's tensor; on the host, unless the blocks are traced."""
    if traced(core, factors):
        return kind_of(core).tensor(core, tuple(factors))  # type: ignore[return-value]
    core, factors = np.asarray(core), [np.asarray(factor) for factor in factors]
    if core.ndim == 1:
        with xp.on_host():
            return np.asarray(kind_of(core).tensor(core, tuple(factors)))
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core
