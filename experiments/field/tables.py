"""The rows as the manual's tables."""

from experiments.field.cases import Case, RealGaps
from experiments.field.runs import Row

BEGIN, END = "<!-- written by experiments.field -->", "<!-- end -->"


def _table(header: str, rows: list[list[str]]) -> str:
    names = header.split("|")
    lines = [f"| {' | '.join(cells)} |" for cells in (names, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(names), *lines[1:]])


def _scores(scores: list[float], ours: list[float]) -> str:
    """A figure that beats `complete` is bold."""
    pairs = ((f"{x:.4g}", f"{own:.4g}") for x, own in zip(scores, ours))
    return " / ".join(f"**{x}**" if float(x) < float(own) else x for x, own in pairs)


def _errors(results: dict[Case, Row]) -> str:
    names, rows = list(dict.fromkeys(n for row in results.values() for n in row["peers"])), []
    for case, row in results.items():
        cells = dict.fromkeys(names, "")
        for name, (scores, seconds) in row["peers"].items():
            cells[name] = f"{_scores(scores, row['complete'])} ({seconds:.1f} s)"
        ours = _scores(row["complete"], row["complete"])
        times = ", ".join(f"{seconds:.1f}" for seconds in row["seconds"])
        score = " / ".join(case.scores)
        rows.append([case.name, score, f"{ours} ({times} s)", *cells.values(), case.published])
    return _table("|".join(["Case|Score|`complete` (first call, next)", *names, "Others"]), rows)


def _intervals(results: dict[Case, Row]) -> str:
    rows = [
        [
            case.name,
            f"{row['covered'][0]:.1f}",
            ", ".join(f"{half:.0f}" for half in row["covered"][1:]),
            *(f"{row[name]:.3g}" for name in ("width", "constant")),
            f"{row['error ratio']:.2f}",
        ]
        for case, row in results.items()
    ]
    header = "Case|Covered, %|Small, large half|Mean width|Constant width|Held-out / true RMSE"
    return _table(header, rows)


def tables(results: dict[Case, Row]) -> str:
    """The errors with real gaps, those with drawn ones, and the intervals, in Markdown."""
    real: dict[Case, Row] = {c: row for c, row in results.items() if isinstance(c, RealGaps)}
    drawn = {case: row for case, row in results.items() if case not in real}
    return "\n\n".join([*(_errors(own) for own in (real, drawn) if own), _intervals(real | drawn)])


def with_tables(page: str, text: str) -> str:
    """`page` with `text` in place of what lies between its two marks."""
    before, _, rest = page.partition(BEGIN)
    return f"{before}{BEGIN}\n\n{text}\n\n{rest[rest.index(END) :]}"
