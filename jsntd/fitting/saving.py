"""Writes a fitted model as one .npz file. docs/models.md describes the format."""

import os
import zipfile

import numpy as np

from jsntd.admm.state import Status
from jsntd.atomic import replacing
from jsntd.cores import kind_of
from jsntd.data.labelled import own_labels
from jsntd.fitting.decomposition import Decomposition
from jsntd.noise import saved

FORMAT_VERSION = 3
VERSION_KEY = "jsntd_format"
LIMIT_KEYS = ("censored_lower", "censored_upper")
OPTIONAL = ("core_sparsity", "held_out_loss", "agreement", "infeasibility")


def _arrays(result: Decomposition) -> dict[str, np.ndarray]:
    noise, parameters = saved.describe(result.noise)
    optional = {name: getattr(result, name) for name in OPTIONAL}
    labels = {f"labels_{mode}": own_labels(result, mode) for mode in range(len(result.shape))}
    arrays = {
        "core_kind": kind_of(result.coefficients).name,
        "weights" if result.is_cp else "core": result.coefficients,
        **{f"factor_{mode}": matrix for mode, matrix in enumerate(result.matrices)},
        "dims": None if result.dims is None else [str(name) for name in result.dims],
        **labels,
        "from_xarray": bool(result.from_xarray),
        "noise": noise,
        **{f"noise_{name}": value for name, value in parameters.items()},
        **dict(zip(LIMIT_KEYS, result.censored or ())),
        "sparsity": np.asarray(result.sparsity, float),
        "ridge": float(result.ridge),
        "penalty": result.penalty,
        **{name: float(value) for name, value in optional.items() if value is not None},
        "smoothness": np.asarray(result.smoothness, float),
        **{f"slice_scales_{mode}": scales for mode, scales in enumerate(result.slice_scales)},
        **{f"row_priors_{mode}": pair for mode, pair in enumerate(result.row_priors or ())},
        "dispersion": float(result.dispersion),
        "constraints": list(result.constraints),
        "core_constraint": result.core_constraint,
        **{f"fixed_{mode}": known for mode, known in enumerate(result.fixed)},
        "core_fixed": bool(result.core_fixed),
        "status": Status(result.status).name.lower(),
        **{f"history_{name}": steps for name, steps in result.history._asdict().items()},
        # Last, so that an archive whose directory has lost its end cannot pass for a whole one.
        VERSION_KEY: FORMAT_VERSION,
    }
    return {key: np.asarray(value) for key, value in arrays.items() if value is not None}


def save(result: Decomposition, path: str | os.PathLike[str]) -> None:
    """Write `result` to exactly `path`. A failure leaves an older file there as it was."""
    arrays = _arrays(result)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
