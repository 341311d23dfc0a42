"""Which components of two models are the same, and how alike they are."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.given import given_blocks
from jsntd.fitting.transform import mode_number


class Match(NamedTuple):
    """For each component of the first model.

    Attributes:
        order: the number of its partner in the second, or -1 if that has too few.
        congruences: the product of their columns' cosines; 0 without a partner.
    """

    order: np.ndarray
    congruences: np.ndarray


def cosines(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Those of every pair of columns; 0 for a column of zeros."""
    left, right = (np.asarray(a, float) for a in (left, right))
    lengths = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    return (left.T @ right / np.where(lengths > 0, lengths, 1)).clip(-1, 1)


def paired(congruences: np.ndarray) -> Match:
    """The pairs with the largest sum of those."""
    from scipy.optimize import linear_sum_assignment  # noqa: PLC0415 (slow to import)

    rows, columns = linear_sum_assignment(congruences, maximize=True)
    found = Match(np.full(len(congruences), -1), np.zeros(len(congruences)))
    found.order[rows], found.congruences[rows] = columns, congruences[rows, columns]
    return found


def _by_mode(model: Decomposition, other: Any, modes: list[int] | None) -> Mapping[Any, Any]:
    """The factors of `other` that can be compared with the model's."""
    if isinstance(other, Mapping):
        return other
    whole = hasattr(other, "factors")
    if whole or isinstance(other, Sequence):
        factors = list(other.factors if whole else other)
        if len(factors) != len(model.shape):
            raise ValueError(f"there are {len(factors)} factors for {len(model.shape)} modes")
        fitting = (k for k, a in enumerate(factors) if not whole or len(a) == model.shape[k])
        return {k: factors[k] for k in modes or fitting if factors[k] is not None}
    modes = modes or [k for k, length in enumerate(model.shape) if length == len(other)]
    if len(modes) != 1:
        raise ValueError(
            f"a factor of {len(other)} rows could be that of {len(modes)} modes of the shape "
            f"{model.shape}; name one with modes="
        )
    return {modes[0]: other}


def _congruences(model: Decomposition, other: Any, modes: Any) -> np.ndarray:
    named = None if modes is None else np.atleast_1d(np.array(modes, object))
    modes = None if named is None else [mode_number(model, mode) for mode in named]
    source = Labelled(np.broadcast_to(0.0, model.shape), model.dims, model.coords)
    given = given_blocks(None, _by_mode(model, other, modes), source).held
    factors = {k: np.asarray(a, float) for k, a in given.items() if not modes or k in modes}
    for mode, factor in factors.items():
        if mode == "core" or factor.ndim != 2 or len(factor) != model.shape[int(mode)]:
            raise ValueError(
                f"the factor of mode {mode} has shape {factor.shape}; give one column for each "
                f"component, and rows for the shape {model.shape}"
            )
        if not np.isfinite(factor).all():
            raise ValueError(f"the factor of mode {mode} has values that are not finite")
    tied = model.is_cp and getattr(other, "is_cp", True)
    if len({a.shape[1] for a in factors.values()}) != 1 or (len(factors) > 1 and not tied):
        raise ValueError(
            "name the modes to compare with modes=: they need the same rows in both models, and "
            "as many components each; a Tucker model's are paired in one mode at a time"
        )
    return np.abs(np.prod([cosines(model.matrices[int(k)], a) for k, a in factors.items()], 0))


def match(a: Any, b: Any, modes: Any = None) -> Match:
    """Pair the components of two results, or of a result and reference factors.

    It unpacks as `order, congruences`: column `order[k]` of `b` is the partner of column k of `a`.

    Args:
        a, b: a result each, or for one of them reference factors: one factor, a list with None
            for a mode that has none, or a dict from modes. Labelled rows are matched by label.
        modes: the mode or modes to compare, by number or name. By default all in which both have
            as many rows; leave out the samples if those are not the same ones.
    """
    if isinstance(a, Decomposition):
        return paired(_congruences(a, b, modes))
    if not isinstance(b, Decomposition):
        raise ValueError("match needs a result of fit or cp as one of its arguments")
    return paired(_congruences(b, a, modes).T)
