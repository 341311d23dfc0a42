"""ENVI cubes, through Spectral Python."""

import math
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jsntd.data.labelled import Labelled
from jsntd.extras import require
from jsntd.io.arrays.plain import dense
from jsntd.io.guards import Refusal, check_size, damaged, parsing, spell
from jsntd.io.options import Options

_CUBES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".hyspex")


def is_header(head: bytes) -> bool:
    return head.split(maxsplit=1)[:1] == [b"ENVI"] and b"=" in head


def _beside(path: Path, names: list[str]) -> Path | None:
    """The file of the first of these names, in any letter case."""
    files = {own.name.lower(): own for own in path.parent.iterdir() if own.is_file()}
    return next((files[name.lower()] for name in names if name.lower() in files), None)


def header_of(cube: Path) -> Path | None:
    """The header that describes a file of raw values, if there is one."""
    if cube.suffix.lower() not in _CUBES:
        return None
    if (header := _beside(cube, [f"{cube.name}.hdr", f"{cube.stem}.hdr"])) is None:
        return None
    with header.open("rb") as stream:
        return header if is_header(stream.read(512)) else None


def _keys(envi: Any, header: Path) -> dict[str, Any]:
    """Spectral Python reads in the locale's encoding, so it gets a copy in ASCII."""
    with tempfile.TemporaryDirectory(prefix="jsntd-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parameters with non-lowercase names")
        copy = Path(folder, "copy.hdr")
        copy.write_text(header.read_text("utf-8", "replace"), "ascii", "backslashreplace")
        return envi.read_envi_header(copy)


def _bands(header: dict, count: int) -> dict[str, np.ndarray]:
    for key, name, kind in (("wavelength", "wavelength", float), ("band names", "band", str)):
        if isinstance(labels := header.get(key), list) and len(labels) == count:
            return {name: np.array(labels, kind)}
    return {}


def read_envi(path: Path, options: Options) -> Labelled:
    """Row by column by band, from the header or from the cube beside it."""
    options.allow("an ENVI cube")
    header = header_of(path) or path
    cube = path if header != path else _beside(path, [path.stem + own for own in _CUBES])
    if cube is None or cube == header:
        raise Refusal(
            f"it is an ENVI header without its cube; put {path.stem}.img, .dat or .raw beside it"
        )
    envi = require("spectral.io.envi", "envi")
    with parsing("ENVI header"):
        keys = {"byte order": "0"} | _keys(envi, header)  # which some programs leave out
        envi.check_compatibility(keys)
        layout = envi.gen_params(keys)
        shape, interleave = (layout.nrows, layout.ncols, layout.nbands), keys["interleave"].lower()
        order = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
        bands = _bands(keys, layout.nbands)
        ignored, scale = keys.get("data ignore value"), keys.get("reflectance scale factor", 1)
        if min(shape) < 1 or not 0 < (scale := float(scale)) < math.inf:
            raise ValueError("a size or the scale factor is not positive")
        ignored = None if ignored is None else float(ignored)
    size = cube.stat().st_size
    if not 0 <= layout.offset <= size - math.prod(shape) * np.dtype(layout.dtype).itemsize:
        raise damaged("cube", f"the header claims {spell(shape)} values in {size:,} bytes")
    check_size(shape, copies=2)
    raw = np.fromfile(cube, layout.dtype, math.prod(shape), offset=layout.offset)
    found = dense(raw.reshape(np.take(shape, order)).transpose(np.argsort(order)), options)
    values = np.asarray(found)
    if ignored is not None:
        replace(options, missing=(str(ignored),)).mark_gaps(values)
    return Labelled(values / scale, ("row", "column", next(iter(bands), "band")), bands)
