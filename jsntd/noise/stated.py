"""A noise model and limits as the user states them, parted into a likelihood and its arrays.

The arrays have a number for each reading. They travel with the data, through padding and meshes.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jsntd.noise.base import Noise
from jsntd.noise.censored import LIMITS, Censored
from jsntd.noise.custom import Custom, entrywise_names, with_fields
from jsntd.noise.names import NAMED
from jsntd.pytrees import library

Limits = tuple[Any, Any] | None


def _is_whole(noise: Noise) -> bool:
    """Whether it answers for itself. A loss put in the place of another's inherits no answers."""
    losses = [cls for cls in type(noise).__mro__ if "loss" in vars(cls) and cls is not Noise]
    known = isinstance(noise, Noise) and len(losses) == 1
    if not (known and (noise.parameter or isinstance(noise, tuple(NAMED.values())))):
        return False
    return bool(noise.exponent) or not np.ndim(noise.given)  # type: ignore[arg-type]


def _typical(values: Any) -> Any:
    """The geometric mean of the positive ones."""
    on = library(values)
    sound = ((values := on.asarray(values)) > 0) & on.isfinite(values)
    mean = on.exp(on.mean(on.log(on.where(sound, values, 1)), where=sound))
    return float(mean) if on is np else jax.lax.stop_gradient(mean)


def check_limits(censored: Any) -> Limits:
    """`censored=` as a pair, or None if there is no limit."""
    if censored is not None and not (isinstance(censored, (tuple, list)) and len(censored) == 2):
        raise ValueError("censored takes a pair (lower, upper), with None for a side without limit")
    return None if censored is None or all(a is None for a in censored) else tuple(censored)


def likelihood(noise: Noise, censored: Limits = None) -> Noise:
    """`noise` as a whole `Noise`, without its `entry_arrays`."""
    own = noise if _is_whole(noise) else Custom.of(noise)
    if np.ndim(own.given):  # type: ignore[arg-type]
        own = own.at(_typical(own.given))
    if censored is not None and not hasattr(own, "tail"):
        raise ValueError(
            f"censored= needs Gaussian, Laplace or gamma noise, not {type(noise).__name__}; "
            "a loss of your own can treat the readings at a limit itself"
        )
    return own if censored is None else Censored(own)


def entry_arrays(noise: Noise, censored: Limits = None) -> dict[str, Any]:
    """By name, those that have a number for each reading, or broadcast to that."""
    if _is_whole(noise):
        names = (noise.parameter,) if noise.parameter and np.ndim(noise.given) else ()  # type: ignore[arg-type]
    else:
        names = entrywise_names(noise)  # type: ignore[assignment]
    limits = {name: own for name, own in zip(LIMITS, censored or ()) if own is not None}
    return {name: getattr(noise, name) for name in names} | limits


def with_arrays(
    noise: Any, censored: Limits, change: Callable[[Any, str], Any]
) -> tuple[Any, Limits]:
    """The same, after a `change` of each array and its name. `noise` may be a name."""
    own = {} if isinstance(noise, str) else entry_arrays(noise)
    limits = censored and tuple(a if a is None else change(a, k) for a, k in zip(censored, LIMITS))
    return with_fields(noise, {name: change(a, name) for name, a in own.items()}), limits  # type: ignore[return-value]
