"""Each variant against the first, on the draws that both have."""

from typing import Any

import numpy as np

Row = dict[str, Any]
_SPREADS = 2.0  # standard errors of the paired differences, beyond which a figure is starred


def _difference(differences: list[float], form: str) -> str:
    mean, count = float(np.mean(differences)), len(differences)
    clear = count > 1 and abs(mean) > _SPREADS * np.std(differences, ddof=1) / np.sqrt(count)
    return format(mean, form) + "*" * bool(clear)


def _cell(own: dict[int, Row], base: dict[int, Row]) -> str:
    if not (pairs := [(own[seed], base[seed]) for seed in own if seed in base]):
        return ""
    parts = [_difference([np.log(a["error"] / b["error"]) for a, b in pairs], "+.1%")]
    if "f1" in pairs[0][0]:
        parts.append("F1 " + _difference([a["f1"] - b["f1"] for a, b in pairs], "+.2f"))
    return ", ".join([*parts, f"{np.mean([a['steps'] for a, _ in pairs]):.0f} steps"])


def _first_cell(own: dict[int, Row]) -> str:
    def mean(key: str) -> float:
        return float(np.mean([row[key] for row in own.values()]))

    if not own:
        return ""
    f1 = f", F1 {mean('f1'):.2f}" if "f1" in next(iter(own.values())) else ""
    return f"{mean('error'):.4g}{f1}, {mean('steps'):.0f} steps"


def table(rows: list[Row], variants: list[str], names: list[str]) -> str:
    """Markdown: the first variant's mean figures, and the others' mean log ratios to its errors."""
    found: dict[tuple[str, str], dict[int, Row]] = {(v, n): {} for v in variants for n in names}
    for row in rows:
        found.get((row["variant"], row["case"]), {})[row["seed"]] = row
    lines = [f"| Case | {' | '.join(variants)} |", "|---" * (len(variants) + 1) + "|"]
    for name in names:
        base = found[variants[0], name]
        cells = [_first_cell(base), *(_cell(found[other, name], base) for other in variants[1:])]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)
