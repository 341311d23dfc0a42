"""The blocks in `init=` and `fixed=`, and the modes that arguments name, in the data's terms."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jsntd.data.entries import Entries
from jsntd.data.inputs import framed, is_frame, label_order
from jsntd.data.labelled import Labelled, own_labels
from jsntd.fitting.decomposition import Decomposition
from jsntd.fitting.options import Block
from jsntd.pytrees import traced


class Given(NamedTuple):
    """The blocks to start from, and those to hold, in which NaN marks a free entry."""

    starts: dict[Block, Any]
    held: dict[Block, Any]


def block_name(key: Block) -> str:
    return "the core" if key == "core" else f"the factor of mode {key}"


def block_key(key: object, order: int, dims: tuple[str, ...] | None, argument: str) -> Block:
    """A mode's number from 0, or "core"."""
    if isinstance(key, str) and (key == "core" or key in (dims or ())):
        return key if key == "core" else (dims or ()).index(key)
    if not isinstance(key, numbers.Integral) or not -order <= int(key) < order:
        names = f", or one of {dims}" if dims else ""
        raise ValueError(
            f"{argument} names {key!r}; use 'core' or modes from 0 to {order - 1}{names}"
        )
    return int(key) % order


def _initial_blocks(init: Any, source: Labelled) -> dict[Block, Any]:
    """Those of a result, a TensorLy tensor or a (core, factors) pair."""
    order = len(source.shape)
    if init is None:
        return {}
    if isinstance(init, Decomposition):
        if source.dims and init.dims and source.dims != init.dims and init.shape == source.shape:
            raise ValueError(
                f"the data's modes are {source.dims}, the model's {init.dims}; match them"
            )
        labels = (own_labels(init, mode) for mode in range(len(init.shape)))
        init = (
            init.coefficients,
            [
                matrix if own is None else Labelled(matrix, ("row", "component"), {"row": own})
                for matrix, own in zip(init.matrices, labels)
            ],
        )
    try:
        core, factors = (init.core, init.factors) if hasattr(init, "core") else init
        factors = [None] * order if factors is None else list(factors)
    except (TypeError, ValueError):
        raise ValueError("init must be a result or a (core, factors) pair") from None
    if len(factors) != order:
        raise ValueError(f"init has {len(factors)} factors but the data has {order} modes")
    blocks: dict[Block, Any] = {"core": core, **dict(enumerate(factors))}
    return {key: block for key, block in blocks.items() if block is not None}


def _with_labels(block: Any, dim: str | None) -> tuple[Any, np.ndarray | None, np.ndarray | None]:
    """A factor as an array, with the labels of its rows and of its columns if it has any."""
    if traced(block) or len((own := framed(block)).shape) != 2:
        return block, None, None
    labels = own_labels(own, 0), own_labels(own, 1)
    values = own.data.to_dense() if isinstance(own.data, Entries) else own.data
    across = own.dims and own.dims[1] == dim and not is_frame(block)
    return (values.T, *labels[::-1]) if across else (values, *labels)


def _counts_rows(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _matched(blocks: dict[Block, Any], source: Labelled, argument: str) -> dict[Block, Any]:
    """Each labelled factor in the data's order of rows, and in the first one's order of columns."""
    found: dict[Block, Any] = {}
    components = None
    for key, block in blocks.items():
        if isinstance(key, str):
            found[key] = block
            continue
        dim, wanted = source.dims[key] if source.dims else None, own_labels(source, key)
        values, rows, columns = _with_labels(block, dim)
        if rows is not None and wanted is not None:
            # Rows that are merely counted from 0 have no labels, unless the others are such counts.
            unlabelled = _counts_rows(rows) or _counts_rows(wanted)
            if not unlabelled or set(wanted.tolist()) <= set(rows.tolist()):
                values = values[label_order(rows, wanted, f"{block_name(key)} in {argument}", dim)]
        if columns is not None and not _counts_rows(columns):
            components = columns if components is None else components
            if sorted(map(str, columns)) == sorted(map(str, components)):
                values = values[:, label_order(columns, components, block_name(key), "components")]
        found[key] = values
    return found


def given_blocks(init: Any, fixed: Any, source: Labelled) -> Given:
    """The blocks by mode, as plain arrays that are otherwise unchecked."""
    order, starts = len(source.shape), _initial_blocks(init, source)
    if isinstance(fixed, Mapping):
        held = {block_key(key, order, source.dims, "fixed"): block for key, block in fixed.items()}
    else:
        names = (
            ()
            if fixed is None
            else [fixed]
            if isinstance(fixed, (str, numbers.Integral))
            else fixed
        )
        keys = [block_key(key, order, source.dims, "fixed") for key in names]
        for key in set(keys) - starts.keys():
            raise ValueError(
                f"fixed holds {block_name(key)} but has no value for it; "
                f"pass it in init=, or as fixed={{{key!r}: array}}"
            )
        held = {key: starts.pop(key) for key in dict.fromkeys(keys)}
    return Given(_matched(starts, source, "init"), _matched(held, source, "fixed"))
