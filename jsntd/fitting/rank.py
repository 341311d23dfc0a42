"""`select_rank`, and the growth of the limit that its search starts from."""

from dataclasses import dataclass, replace

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsntd.data.inputs import Data, as_labelled
from jsntd.fitting import options
from jsntd.fitting.jobs import Trial, prepare
from jsntd.fitting.model import Model, Rank
from jsntd.fitting.warning import warn
from jsntd.noise import Noise
from jsntd.running.mesh import Place, placement
from jsntd.running.progress import Progress, Report, progress_bar
from jsntd.tuning.rank import prune

_FIRST_LIMIT, _LAST_LIMIT = 8, 32


@dataclass(frozen=True, eq=False)
class RankSelection:
    """What `select_rank` returns.

    Attributes:
        rank: the chosen rank.
        ranks: the ranks tried, from the highest down.
        scores: the held-out loss of each, divided by the least of them.
        errors: the standard error of each score's difference from the best one before it.
    """

    rank: tuple[int, ...]
    ranks: tuple[tuple[int, ...], ...]
    scores: np.ndarray
    errors: np.ndarray

    def __repr__(self) -> str:
        return f"RankSelection(rank={self.rank}, of {len(self.ranks)} tried)"


def choose_rank(
    trial: Trial, max_rank: Rank | None, place: Place, report: Report | None = None
) -> RankSelection:
    """`select_rank` for a trial. Of its model only the noise counts."""
    shape = trial.source.shape
    options.check_shape(shape)
    if np.shape(np.asarray(max_rank)) == ():
        most = _FIRST_LIMIT if max_rank is None else options.check_count("max_rank", max_rank)
        top = tuple(min(length, most) for length in shape)
    else:
        top = options.check_rank(max_rank, shape, "max_rank")
    while True:
        model, run = Model(rank=top, noise=trial.model.noise), place.runner(report)
        job = prepare(replace(trial, model=model), place).placed(run)
        found = RankSelection(*prune(run, *job.task))
        capped = [r == most < length for r, most, length in zip(found.rank, top, shape)]
        higher = tuple(
            min(2 * r, n, _LAST_LIMIT) if c else r for r, n, c in zip(top, shape, capped)
        )
        if max_rank is not None or higher == top:
            break
        top = higher
    if any(capped):
        warn(
            f"the chosen rank {found.rank} is at the limit of the search, {top}, so a higher one "
            "may fit better; call select_rank with a higher max_rank"
        )
    return found


def select_rank(
    data: Data,
    *,
    mask: ArrayLike | None = None,
    noise: str | Noise = "gaussian",
    max_rank: Rank | None = None,
    seed: options.Seed = 0,
    progress: Progress = None,
    mesh: Mesh | None = None,
    max_memory: float | None = None,
) -> RankSelection:
    """The least rank whose held-out loss is within two standard errors of the best.

    `max_rank` is one number or one per mode. Without it the search starts from 8, and doubles up
    to 32 in the modes that need it. The other arguments are `fit`'s.
    """
    trial = Trial(as_labelled(data), mask, Model.of({**locals(), "rank": "auto"}), seed)
    with placement(mesh, max_memory) as place, progress_bar(progress) as report:
        return choose_rank(trial, max_rank, place, report)
