"""`Imputer` beside scikit-learn's, on real tables: fit on three quarters, and fill the rest."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import jsntd
from experiments.field.cases import CASES, Case, Task
from jsntd.extras import require

_TABLES = ("pm25 outages", "transformer points", "transformer blocks", "gases outages")


def imputers() -> dict[str, Any]:
    """Each with its defaults; distances need columns in like units."""
    require("sklearn.experimental.enable_iterative_imputer", "sklearn")
    impute = require("sklearn.impute", "sklearn")
    return {
        '`Imputer(ordered="auto")`': jsntd.Imputer(ordered="auto"),
        "`Imputer()`": jsntd.Imputer(),
        "`IterativeImputer`": impute.IterativeImputer(),
        "`KNNImputer`": impute.KNNImputer(),
    }


def cell(case: Case, task: Task, imputer: Any) -> str:
    """The error on the last quarter, and the seconds of `fit` and of `transform`."""
    split = 3 * len(task.y) // 4
    scaler = require("sklearn.preprocessing", "sklearn").StandardScaler().fit(task.y[:split])
    own = not isinstance(imputer, jsntd.Imputer)
    y, start = scaler.transform(task.y) if own else task.y, time.perf_counter()
    imputer.fit(y[:split])
    fitted, found = time.perf_counter(), imputer.transform(y[split:])
    seconds = f"{fitted - start:.1f}, {time.perf_counter() - fitted:.2f} s"
    later = task._replace(truth=task.truth[split:], hidden=task.hidden[split:])
    return (
        f"{case.score(scaler.inverse_transform(found) if own else found, later)[0]:.3g} ({seconds})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.imputers", description=__doc__)
    parser.add_argument("data", type=Path, metavar="DIR", help="the folder of real data sets")
    folder, names = parser.parse_args().data, [*imputers()]
    warnings.simplefilter("ignore")
    print(f"| Table | {' | '.join(names)} |\n{'|---' * (len(names) + 1)}|")
    for case in (case for case in CASES if case.name in _TABLES):
        task = case.load(folder)
        cells = (cell(case, task, imputer) for imputer in imputers().values())
        print(f"| {case.name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
