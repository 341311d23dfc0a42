"""Opens a saved model. docs/models.md describes the format."""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jsntd.admm.state import History, SplitHistory, Status
from jsntd.constraints import NAMED
from jsntd.extras import require
from jsntd.fitting.result import Result
from jsntd.fitting.saving import FORMAT_VERSION, LIMIT_KEYS, OPTIONAL, VERSION_KEY
from jsntd.io.guards import Refusal, check_unpacked, parsing
from jsntd.noise import Noise, check_noise, saved
from jsntd.noise.stated import check_limits

_FOREIGN = (
    "it is not a saved model; give a file from result.save (jsntd fit --out), "
    "or open data with jsntd.read (jsntd info)"
)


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

    if f"{VERSION_KEY}.npy" not in archive.namelist():
        raise Refusal(_FOREIGN)
    check_unpacked(sum(info.file_size for info in archive.infolist()))
    version = _field({VERSION_KEY: member(f"{VERSION_KEY}.npy")}, VERSION_KEY, "iu")
    if version > FORMAT_VERSION:
        raise Refusal(
            f"it has format version {version}, and this jsntd reads up to {FORMAT_VERSION}; "
            "upgrade jsntd to a newer release"
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    return {name.removesuffix(".npy"): member(name) for name in archive.namelist()}


def _learned(arrays: Mapping[str, np.ndarray], matrices: list[np.ndarray]) -> dict[str, Any]:
    """The fields that format 2 added. A model of format 1 had one noise level and no smoothness."""
    if arrays[VERSION_KEY] == 1:
        return {}
    sizes = list(enumerate(matrix.shape for matrix in matrices))
    priors = (_field(arrays, f"row_priors_{k}", "f", 2, r, r) for k, (_, r) in sizes)
    return {
        "smoothness": tuple(_field(arrays, "smoothness", "f", len(sizes)).tolist()),
        "slice_scales": tuple(_field(arrays, f"slice_scales_{k}", "f", n) for k, (n, _) in sizes),
        "row_priors": tuple(priors) if "row_priors_0" in arrays else None,
        "dispersion": _field(arrays, "dispersion", "f"),
    }


def _asked(arrays: Mapping[str, np.ndarray], matrices: list[np.ndarray]) -> dict[str, Any]:
    """The fields that format 3 added. Before it, every block was nonnegative."""
    if arrays[VERSION_KEY] < 3:
        return {}
    names = (
        *_field(arrays, "constraints", "U", len(matrices)).tolist(),
        _field(arrays, "core_constraint", "U"),
    )
    for name in names:
        if name not in NAMED and not name.startswith("custom:"):
            raise ValueError(f"its constraint {name!r} is unknown")
    masks = ((f"fixed_{mode}", matrix.shape) for mode, matrix in enumerate(matrices))
    return {
        "constraints": names[:-1],
        "core_constraint": names[-1],
        "fixed": tuple(
            _field(arrays, key, "b", *shape) if key in arrays else None for key, shape in masks
        ),
        "core_fixed": _field(arrays, "core_fixed", "b"),
    }


def _core(arrays: Mapping[str, np.ndarray]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The core or the weights, and the rank."""
    kind = _field(arrays, "core_kind", "U") if arrays[VERSION_KEY] >= 3 else "full"
    if kind == "diagonal":
        weights = _field(arrays, "weights", "fiu", None)
        return weights, weights.shape * max(2, len(_field(arrays, "constraints", "U", None)))
    if kind != "full":
        raise ValueError(f"its kind of core {kind!r} is unknown")
    core = _field(arrays, "core", "fiu", *[None] * max(2, np.ndim(arrays.get("core", 0))))
    return core, core.shape


def _result(arrays: Mapping[str, np.ndarray]) -> Result:
    core, rank = _core(arrays)
    order, matrices = (
        len(rank),
        [_field(arrays, f"factor_{k}", "fiu", None, r) for k, r in enumerate(rank)],
    )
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
    kind = SplitHistory if "history_primal_residual" in arrays else History
    parameters = {k.removeprefix("noise_"): a for k, a in arrays.items() if k.startswith("noise_")}
    limits = [
        _field(arrays, k, "fiu", *arrays[k].shape) if k in arrays else None for k in LIMIT_KEYS
    ]
    return Result(
        censored=check_limits(limits),
        coefficients=core,
        matrices=tuple(matrices),
        status=Status[status.upper()],
        history=kind(*(_field(arrays, f"history_{n}", "fiu", steps) for n in kind._fields)),
        noise=saved.rebuild(_field(arrays, "noise", "U"), parameters),
        sparsity=tuple(_field(arrays, "sparsity", "f", order).tolist()),
        ridge=_field(arrays, "ridge", "f"),
        penalty=penalty,
        dims=dims,
        coords=coords,
        from_xarray=_field(arrays, "from_xarray", "b") and _has_xarray(),
        **{name: _field(arrays, name, "f") for name in OPTIONAL if name in arrays},
        **_learned(arrays, matrices),
        **_asked(arrays, matrices),
    )


def _has_xarray() -> bool:
    try:
        require("xarray", "xarray")
    except ImportError:
        return False
    return True


def load(path: str | os.PathLike[str], *, noise: Noise | None = None) -> Result:
    """Open a model that `Result.save` wrote. Nothing is unpickled.

    Args:
        path: the file.
        noise: takes the place of the saved noise model. A file holds only the name and numbers
            of a user's own model, so `transform` needs it again; nothing else does.

    Raises:
        ValueError: the file is damaged, is not a model, or has a newer format version.
        OSError: the file cannot be opened.
    """
    given: dict[str, Any] = {} if noise is None else {"noise": check_noise(noise)}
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
