"""What the command prints about data, a model, a completion and a search for a rank."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jsntd.data.labelled import Labelled, is_entries
from jsntd.io.labels import brief, mode_names, own_labels
from jsntd.io.options import some
from jsntd.io.writing.protocol import Gappy, Tally, counted

if TYPE_CHECKING:
    from jsntd.completion.result import Completion
    from jsntd.fitting.rank import RankSelection
    from jsntd.fitting.result import Result

Rows = list[tuple[str, str]]
_MOST_TALLIES = 40


def _table(rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:{width}}  {text}" for name, text in rows)


def _commas(numbers: Iterable[float]) -> str:
    return ",".join(f"{number:.4g}" for number in numbers)


def _modes(source: "Labelled | Result") -> Rows:
    rows = [("shape", " x ".join(map(str, source.shape)))]
    for mode, name in enumerate(mode_names(source) if source.dims else ()):
        text = f"{brief(np.array([name]), 40)[0]} ({source.shape[mode]})"
        if (labels := own_labels(source, mode)) is not None:
            shown = brief(labels if len(labels) <= 6 else labels[[0, 1, 2, -1]], 32)
            text += ": " + ", ".join(shown if len(labels) <= 6 else [*shown[:3], "...", shown[3]])
        rows.append((f"mode {mode}", text))
    return rows


def of_columns(reasons: Mapping[str, str]) -> str:
    """Columns, each with a remark."""
    names = brief(np.array([*reasons]), 40)
    return some(f"{name} ({reason})" for name, reason in zip(names, reasons.values()))


def of_data(source: Labelled) -> str:
    """Shape, labels, share observed, range and sum. A list of entries is never made dense."""
    data, cells = source.data, math.prod(source.shape)
    stored = data.values if is_entries(data) else data
    values = stored[~np.isnan(stored)]
    zeros = cells - stored.size if is_entries(data) and data.unlisted == "zero" else 0
    count = values.size + zeros
    share = f"{100 * count / cells:.3g}"
    share = "over 99.9" if share == "100" and count < cells else share
    rows = [*_modes(source), ("observed", f"{count:,} of {cells:,} ({share}%)")]
    if source.left_out:
        rows.append(("left out", of_columns(source.left_out)))
    if is_entries(data):
        rows.append(("listed", f"{stored.size:,}; the rest are {data.unlisted}"))
    if count:
        ends = [*([values.min(), values.max()] if values.size else []), *([0] if zeros else [])]
        rows.append(("range", f"{min(ends):.7g} to {max(ends):.7g}"))
        with np.errstate(over="ignore", invalid="ignore"):
            rows.append(("sum", f"{values.sum(dtype=float):.12g}"))
        rows.append(("zeros", f"{int(np.count_nonzero(values == 0)) + zeros:,}"))
    if negative := np.count_nonzero(values < 0):
        rows.append(("negative", f"{negative:,}"))
    return _table(rows)


def _model_rows(result: "Result") -> Rows:
    from jsntd.noise.saved import describe

    noise, parameters = describe(result.noise)
    for name, value in parameters.items():
        if value.ndim == 0 and value.dtype.kind in "iuf":
            noise += f", {name} {value:.4g}"
    zeros = ", ".join(f"{np.mean(matrix == 0):.0%}" for matrix in result.matrices)
    core = "" if result.is_cp else f"; {np.mean(result.coefficients == 0):.0%} of the core"
    rows = [
        *_modes(result),
        ("rank", f"{result.rank[0]} (CP)" if result.is_cp else ",".join(map(str, result.rank))),
        *([("weights", some(map("{:.4g}".format, result.weights)))] if result.is_cp else []),
        ("noise", noise),
        ("sparsity", f"{_commas(result.sparsity)} ({result.penalty})"),
        ("ridge", f"{result.ridge:.4g}"),
        ("zeros", f"{zeros} of the factors{core}"),
        ("status", f"{result.status.name.lower()} after {result.n_iter} steps"),
    ]
    measures = {
        "core sparsity": result.core_sparsity,
        "residual": result.history.residual[-1] if result.n_iter else None,
        "held-out loss": result.held_out_loss,
        "agreement": result.agreement,
        "infeasibility": result.infeasibility,
    }
    return rows + [(name, f"{x:.4g}") for name, x in measures.items() if x is not None]


def of_model(result: "Result") -> str:
    """The settings and the outcome of a fit."""
    return _table(_model_rows(result))


def of_completion(done: "Completion") -> str:
    """The model, how much was filled, and how well."""
    _, lower, upper, filled = done.arrays
    rows = [
        ("filled", f"{np.count_nonzero(filled):,} of {filled.size:,}"),
        ("held-out error", f"{done.held_out_error:.4g} (root mean square)"),
    ]
    if filled.any():
        width = np.mean((upper - lower)[filled], dtype=float)
        rows.append(("intervals", f"{100 * done.level:g}%, {width:.4g} wide on average"))
    return _table(_model_rows(done.model) + rows)


def of_fills(tallies: list[Tally], gappy: Gappy, limited: bool) -> str:
    """How many gaps were filled in which columns and how well, and then what was left."""
    gapped = [own for own in tallies if own.filled or own.left]
    filled, left = (sum(getattr(own, name) for own in tallies) for name in ("filled", "left"))
    reached = f"{sum(own.filled > 0 for own in tallies):,} of {len(tallies):,} series"
    lines = [f"filled {counted(filled, 'gap')} in {reached}" + f", and left {left:,}" * bool(left)]
    shown = sorted(gapped, key=lambda own: -own.filled - own.left)[:_MOST_TALLIES]
    rows = [("", "filled", "expected error", "left")] * bool(shown)
    for own in (own for own in gapped if own in shown):
        error = f"{float(f'{own.error:.2g}'):g} {own.unit}".strip() if own.filled else ""
        rows.append((brief(np.array([own.name]), 40)[0], f"{own.filled:,}", error, f"{own.left:,}"))
    widths = [max(map(len, column)) for column in zip(*rows)]
    for name, *cells in rows:
        lines.append("  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    if len(gapped) > len(shown):
        lines.append(f"  and {len(gapped) - len(shown):,} more with fewer gaps")
    remarks = [*gappy.remarks]
    if limited and gappy.gaps > filled:
        remarks.append(("left", f"{counted(gappy.gaps - filled, 'gap')} in runs beyond --max-gap"))
    remarks += [("carried along", of_columns(gappy.carried))] if gappy.carried else []
    return "\n".join([*lines, *(f"{word}: {text}" for word, text in remarks)])


def of_ranks(selection: "RankSelection") -> str:
    """Each rank's score, and the choice in the form that --rank takes."""
    rows = [("rank", "held-out loss / the least")]
    for rank, score, error in zip(selection.ranks, selection.scores, selection.errors):
        mark = "  <- chosen" if rank == selection.rank else ""
        rows.append((_commas(rank), f"{score:.4f} +- {error:.4f}{mark}"))
    return f"{_table(rows)}\nchosen: --rank {_commas(selection.rank)}"
