"""What a user tells `jsntd fit` about the data: constraints, known profiles and uncertainties."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jsntd
from jsntd.data.labelled import Labelled, own_labels
from jsntd.io.labels import as_text, mode_names
from jsntd.io.options import some
from jsntd.io.reading import read_matrix
from jsntd.io.tables.verbatim import unguard

_TEXT_OPTIONS = ("encoding", "decimal", "date_order")


def _by_mode(flag: str, pairs: Sequence[str], data: Labelled, *others: str) -> dict[Any, str]:
    """MODE=VALUE by the mode's number. A mode is named in any case, or numbered from 0."""
    names, found = mode_names(data), dict[Any, str]()
    known: dict[str, Any] = {str(mode): mode for mode in range(len(names))}
    known |= {own: own for own in others}
    known |= {name.casefold(): mode for mode, name in enumerate(names)}
    known |= {name: mode for mode, name in enumerate(names)}
    for pair in pairs:
        name, _, value = map(str.strip, pair.partition("="))
        if not value or (mode := known.get(name, known.get(name.casefold()))) is None:
            raise ValueError(
                f"--{flag} {pair} is not MODE={'FILE' if flag == 'known' else 'NAME'}; the modes "
                f"are {some([*names, *others])}, or 0 to {len(names) - 1}"
            )
        if mode in found:
            raise ValueError(f"--{flag} is given twice for {name}; give one")
        found[mode] = value
    return found


def constraints(pairs: Sequence[str], data: Labelled, *, is_cp: bool) -> dict[Any, str]:
    found = _by_mode("constraint", pairs, data, *(() if is_cp else ("core",)))
    return {mode: name.lower() for mode, name in found.items()}


def _places(have: np.ndarray | None, wanted: np.ndarray) -> np.ndarray | None:
    """Where each label stands among the data's, if all of them do."""
    if have is None:
        return None
    if {have.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        single = np.float32 in (have.dtype, wanted.dtype)
        keys = [own.astype(np.float32 if single else float).tolist() for own in (have, wanted)]
    else:
        joined = have.dtype.kind == wanted.dtype.kind
        texts = (
            as_text(np.concatenate([have, wanted])) if joined else as_text(have) + as_text(wanted)
        )
        keys = [texts[: len(have)], texts[len(have) :]]
        keys[0] = keys[0] if {*keys[0]} <= {*keys[1]} else [*map(unguard, keys[0])]
    places = {label: at for at, label in enumerate(keys[1])}
    return np.array([places[own] for own in keys[0]]) if places.keys() >= {*keys[0]} else None


def _profiles(path: str, data: Labelled, mode: int, reading: dict[str, Any]) -> np.ndarray:
    """A column for each known component, with NaN in the rows that the file lacks."""
    table = read_matrix(path, **{name: reading[name] for name in _TEXT_OPTIONS if name in reading})
    length, labels = data.shape[mode], own_labels(data, mode)
    if len(table.shape) != 2:
        raise ValueError(f"--known {path} has shape {table.shape}; give rows by components")
    sides = [(own_labels(table, 0), np.asarray(table)), (own_labels(table, 1), np.asarray(table).T)]
    for own, values in sides:
        if (own is None or labels is None) and len(values) == length:
            return values
        if (places := _places(own, np.arange(length) if labels is None else labels)) is not None:
            profiles = np.full((length, values.shape[1]), np.nan)
            profiles[places] = values
            return profiles
    wanted = f"{length} rows" if labels is None else f"labels among {some(as_text(labels), 4)}"
    raise ValueError(
        f"--known {path} does not match the mode {mode_names(data)[mode]}; give a header, "
        f"a first column with {wanted}, and a column for each component"
    )


def known(
    pairs: Sequence[str], data: Labelled, rank: Any, reading: dict[str, Any]
) -> dict[int, np.ndarray]:
    """`fixed` for a fit. The files' columns are the first components, and any others are free."""
    files = _by_mode("known", pairs, data)
    found = {mode: _profiles(path, data, mode, reading) for mode, path in files.items()}
    most = max(own.shape[1] for own in found.values())
    for mode, own in found.items():
        count = most if rank == "auto" else np.resize(rank, len(data.shape))[mode]
        if count < own.shape[1]:
            raise ValueError(f"--known {files[mode]} has {own.shape[1]} components; raise --rank")
        found[mode] = np.pad(own, [(0, 0), (0, count - own.shape[1])], constant_values=np.nan)
    return found


def uncertainty(path: str, data: Labelled, reading: dict[str, Any]) -> np.ndarray:
    """Each reading's standard deviation, from a file that is laid out as the data's is."""
    table = jsntd.read(path, **{name: own for name, own in reading.items() if name != "missing"})
    if table.shape != data.shape:
        raise ValueError(
            f"--uncertainty {path} has shape {table.shape}, but the data has shape {data.shape}; "
            "give one standard deviation for each reading"
        )
    values, names = np.asarray(table), mode_names(data)
    for mode, name in enumerate(names):
        own, labels = own_labels(table, mode), own_labels(data, mode)
        if own is not None and labels is not None and not np.array_equal(own, labels):
            if (places := _places(labels, own)) is None:
                raise ValueError(f"--uncertainty {path} has other labels than the data for {name}")
            values = values.take(places, mode)
    return values
