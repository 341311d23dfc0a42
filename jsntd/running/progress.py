"""The progress bar."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator

from jsntd.extras import require

Report = Callable[[str, int], None]
Progress = bool | Report | None
_QUIET_SECONDS = 2.0  # a job that ends sooner needs no bar


def _watched() -> bool:
    """Whether a person is looking: a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    progress: Progress, total: int | None = None, unit: str = "step"
) -> Iterator[Report | None]:
    """A function to call with a stage's name and the amount of work just done, or None.

    `progress` is True, False, such a function, or None for a bar where someone is watching and
    the job is slow.
    """
    wanted = progress
    if progress is None:
        wanted = _watched() and importlib.util.find_spec("tqdm") is not None
    if callable(progress) or not wanted:
        yield progress if callable(progress) else None
        return
    delay = _QUIET_SECONDS if progress is None else 0
    # The text bar also serves notebooks, where the widget would need a further package.
    with require("tqdm", "progress").tqdm(total=total, unit=f" {unit}s", delay=delay) as bar:

        def report(stage: str, done: int) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(done)

        yield report
