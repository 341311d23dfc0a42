"""The rows as the manual's tables."""

from experiments.field.cases import Case
from experiments.field.runs import Row

BEGIN, END = "<!-- written by experiments.field -->", "<!-- end -->"


def _table(header: str, rows: list[list[str]]) -> str:
    names = header.split("|")
    lines = [f"| {' | '.join(cells)} |" for cells in (names, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(names), *lines[1:]])


def tables(results: dict[Case, Row]) -> str:
    """The errors and the intervals, in Markdown. A figure that beats `complete` is bold."""
    errors, intervals = [], []
    for case, row in results.items():
        cells = [
            " / ".join(
                f"**{x:.4g}**" if float(f"{x:.4g}") < float(f"{ours:.4g}") else f"{x:.4g}"
                for x, ours in zip(row[who], row["complete"])
            )
            for who in ("complete", "model", "LRTC-TNN", "interpolation", "main effects")
        ]
        errors.append([case.name, " / ".join(case.scores), *cells, case.published])
        whole, small, large = row["covered"]
        intervals.append(
            [
                case.name,
                f"{row['noise']}, {'x'.join(map(str, row['rank']))}",
                f"{whole:.1f}",
                f"{small:.0f}, {large:.0f}",
                *(f"{row[name]:.3g}" for name in ("width", "constant")),
                f"{row['error ratio']:.2f}",
            ]
        )
    first = "Case|Score|`complete`|Its model alone|LRTC-TNN|Interpolation|Main effects|Others"
    second = (
        "Case|Model|Covered, %|Small, large half|Mean width|Constant width|Held-out / true RMSE"
    )
    return f"{_table(first, errors)}\n\n{_table(second, intervals)}"


def with_tables(page: str, text: str) -> str:
    """`page` with `text` in place of what lies between its two marks."""
    before, _, rest = page.partition(BEGIN)
    return f"{before}{BEGIN}\n\n{text}\n\n{rest[rest.index(END) :]}"
