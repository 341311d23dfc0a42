"""A fitted model as one .npz file. docs/models.md describes the format."""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jsntd.admm.state import History, Status
from jsntd.extras import require
from jsntd.fitting.options import check_noise
from jsntd.fitting.result import Result
from jsntd.io import saved_noise
from jsntd.io.atomic import replacing
from jsntd.io.guards import Refusal, parsing
from jsntd.io.labels import own_labels

__all__ = ["load", "save"]

FORMAT_VERSION = 1
_VERSION_KEY = "jsntd_format"
_OPTIONAL = ("core_sparsity", "held_out_loss", "agreement", "infeasibility")
_FOREIGN = (
    "it is not a saved model; give a file from result.save (jsntd fit --out), "
    "or open data with jsntd.read (jsntd info)"
)


def _arrays(result: Result) -> dict[str, Any]:
    noise, parameters = saved_noise.describe(result.noise)
    optional = {name: getattr(result, name) for name in _OPTIONAL}
    labels = {f"labels_{mode}": own_labels(result, mode) for mode in range(len(result.shape))}
    arrays = {
        "core": result.core,
        **{f"factor_{mode}": matrix for mode, matrix in enumerate(result.matrices)},
        "dims": None if result.dims is None else [str(name) for name in result.dims],
        **labels,
        "from_xarray": bool(result.from_xarray),
        "noise": noise,
        **{f"noise_{name}": value for name, value in parameters.items()},
        "sparsity": np.asarray(result.sparsity, float),
        "ridge": float(result.ridge),
        "penalty": result.penalty,
        **{name: float(value) for name, value in optional.items() if value is not None},
        "status": Status(result.status).name.lower(),
        **{f"history_{name}": steps for name, steps in result.history._asdict().items()},
        # Last, so that an archive whose directory has lost its end cannot pass for a whole one.
        _VERSION_KEY: FORMAT_VERSION,
    }
    return {key: np.asarray(value) for key, value in arrays.items() if value is not None}


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write `result` to exactly `path`. A failure leaves an older file there as it was."""
    arrays = _arrays(result)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _field(arrays: Mapping[str, np.ndarray], key: str, kinds: str, *shape: int | None) -> Any:
    """An array of one of these dtype kinds and this shape, where None is any length."""
    if key not in arrays:
        raise ValueError(f"it has no {key}")
    array = arrays[key]
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape))
    if array.dtype.kind not in kinds or not fits:
        raise ValueError(f"{key} cannot be {array.dtype} of shape {array.shape}")
    return array if shape else array.item()


def _members(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    def member(name: str) -> np.ndarray:
        # Reading a member to its end is what verifies its checksum.
        return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)

    if f"{_VERSION_KEY}.npy" not in archive.namelist():
        raise Refusal(_FOREIGN)
    version = _field({_VERSION_KEY: member(f"{_VERSION_KEY}.npy")}, _VERSION_KEY, "iu")
    if version > FORMAT_VERSION:
        raise Refusal(
            f"it has format version {version}, and this jsntd reads up to {FORMAT_VERSION}; "
            "upgrade jsntd to a newer release"
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    return {name.removesuffix(".npy"): member(name) for name in archive.namelist()}


def _result(arrays: Mapping[str, np.ndarray]) -> Result:
    order = max(2, np.ndim(arrays.get("core", 0)))
    core = _field(arrays, "core", "fiu", *[None] * order)
    matrices = [_field(arrays, f"factor_{k}", "fiu", None, r) for k, r in enumerate(core.shape)]
    if not all(block.size for block in (core, *matrices)):
        raise ValueError("its core or a factor is empty")
    dims = tuple(_field(arrays, "dims", "U", order).tolist()) if "dims" in arrays else None
    coords = {
        name: _field(arrays, f"labels_{mode}", "biufUSMm", len(matrices[mode]))
        for mode, name in enumerate(dims or ())
        if f"labels_{mode}" in arrays
    }
    if dims and len(set(dims)) < order:
        raise ValueError(f"its dims {dims} repeat")
    status, penalty = _field(arrays, "status", "U"), _field(arrays, "penalty", "U")
    if status.upper() not in Status.__members__ or penalty not in ("l0", "l1"):
        raise ValueError(f"its status {status!r} or its penalty {penalty!r} is unknown")
    steps = len(_field(arrays, "history_change", "fiu", None))
    parameters = {k.removeprefix("noise_"): a for k, a in arrays.items() if k.startswith("noise_")}
    return Result(
        core=core,
        matrices=tuple(matrices),
        status=Status[status.upper()],
        history=History(*(_field(arrays, f"history_{n}", "fiu", steps) for n in History._fields)),
        noise=saved_noise.rebuild(_field(arrays, "noise", "U"), parameters),
        sparsity=tuple(_field(arrays, "sparsity", "f", order).tolist()),
        ridge=_field(arrays, "ridge", "f"),
        penalty=penalty,
        dims=dims,
        coords=coords,
        from_xarray=_field(arrays, "from_xarray", "b") and _has_xarray(),
        **{name: _field(arrays, name, "f") for name in _OPTIONAL if name in arrays},
    )


def _has_xarray() -> bool:
    try:
        require("xarray", "xarray")
    except ImportError:
        return False
    return True


def load(path: str | os.PathLike[str], *, noise: Any = None) -> Result:
    """Open a model that `Result.save` wrote. Nothing is unpickled.

    Args:
        path: the file.
        noise: takes the place of the saved noise model. A file holds only the name and numbers
            of a user's own model, so `transform` needs it again; nothing else does.

    Raises:
        ValueError: the file is damaged, is not a model, or has a newer format version.
        OSError: the file cannot be opened.
    """
    given = {} if noise is None else {"noise": check_noise(noise)}
    source = Path(os.path.expanduser(path))
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist; check the name and the folder")
    if not source.is_file():
        raise ValueError(f"{source}: {_FOREIGN}")
    with source.open("rb") as stream:
        try:
            if not b"PK".startswith(stream.read(2)):
                raise Refusal(_FOREIGN)
            with parsing("model file"), zipfile.ZipFile(stream) as archive:
                return replace(_result(_members(archive)), **given)
        except Refusal as error:
            raise ValueError(f"{source.name}: {error}") from error.__cause__
