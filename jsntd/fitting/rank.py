"""`select_rank`, and the growth of the limit that its search starts from."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, as_labelled, framed
from jsntd.fitting import options
from jsntd.fitting.arguments import Model, Rank
from jsntd.fitting.jobs import Trial, prepare
from jsntd.fitting.likelihood import first_noise
from jsntd.fitting.selection import RankSelection
from jsntd.fitting.warning import warn
from jsntd.noise import Noise
from jsntd.running.buckets import AFFORDABLE, room_for, step_work
from jsntd.running.mesh import Place, placement
from jsntd.running.progress import Progress, Report, progress_bar
from jsntd.tuning.annealing import Signed
from jsntd.tuning.parts import MISFIT_RUN, Evidence, weigh_components
from jsntd.tuning.rank import Pruner

_FIRST_LIMITS, _LAST_LIMIT = (8, 16, 24, 32), 64
_THINNEST = 1.5  # unknowns for each observation, which shrinkage can still bear
_READINGS_EACH = 1.5  # for each unknown of a CP model
_WORTH_DOUBLING = 0.05  # of the held-out loss; less is under 3% of the error
_LARGEST_CORE = 2**20  # entries, for the search to grow to unasked


def _up_to(shape: tuple[int, ...], limit: int) -> tuple[int, ...]:
    return tuple(min(n, limit) for n in shape)


def _raised(
    pruner: Pruner, shape: tuple[int, ...], top: tuple[int, ...], capped: list[bool]
) -> tuple[int, ...]:
    """`top` doubled in the `capped` modes.

    Past 32 a further search is dear, and gains about what the weakest quarter of the columns did.
    """
    higher = np.where(capped, np.minimum(np.multiply(top, 2), shape).clip(max=_LAST_LIMIT), top)
    if (higher > np.maximum(top, _FIRST_LIMITS[-1])).any():
        modest = np.minimum(higher, np.maximum(top, _FIRST_LIMITS[-1]))
        higher = np.where(pruner.last_quarter() > _WORTH_DOUBLING, higher, modest)
    return tuple(higher.tolist())


def _roomy_limit(shape: tuple[int, ...], listed: int | None, count: float) -> tuple[int, ...]:
    """The highest limit that the data can determine and that costs less than growing to it."""
    limits = [_up_to(shape, limit) for limit in _FIRST_LIMITS]
    for rank in limits[:0:-1]:
        unknowns = math.prod(rank) + sum(n * r for n, r in zip(shape, rank))
        if unknowns <= _THINNEST * count and step_work(shape, rank, listed) <= AFFORDABLE:
            return rank
    return limits[0]


def _warn_of_limit(rank: tuple[int, ...], top: tuple[int, ...]) -> None:
    warn(
        f"the chosen rank {rank} is at the limit of the search, {top}, so a higher one "
        "may fit better; call select_rank with a higher max_rank",
    )


def _most_parts(trial: Trial, place: Place) -> int:
    """As many components as leave residuals by which to judge them."""
    shape, job = trial.source.shape, prepare(trial.at_rank(1), place)
    count = job.summary.count if job.problem.data.zero_weight is None else math.prod(shape)
    return max(1, int(min(count / sum(shape) / _READINGS_EACH, math.prod(shape) / max(shape))))


def _count_parts(
    trial: Trial, max_rank: Rank | None, place: Place, report: Report | None
) -> RankSelection:
    """The limit doubles until there are enough components beyond the parts to show their kind."""
    order, most = len(trial.source.shape), min(_most_parts(trial, place), _LAST_LIMIT)
    top = min(_FIRST_LIMITS[0], most)
    if max_rank is not None:
        top = most = options.check_count("max_rank", max_rank)

    def weighed(limit: int) -> Evidence:
        run = place.runner(report)
        job = prepare(replace(trial.at_rank(limit), scored=True), place).placed(run)
        return weigh_components(run, *job.task)

    found = weighed(top)
    while ((parts := found.parts()) + MISFIT_RUN > top or found.lopsided) and top < most:
        wider = weighed(min(2 * top, most))
        if wider.has_lost(found):
            break
        found = wider._replace(lopsided=wider.lopsided and wider.parts() > parts)
        top = len(wider.losses)
    if parts == top and (max_rank is not None or top == _LAST_LIMIT):
        _warn_of_limit((parts,) * order, (top,) * order)
    least, ranks = abs(found.losses.min()) or 1.0, ((r,) * order for r in range(top, 0, -1))
    columns = found.losses / least, found.errors / least, found.gains, found.reaches
    return RankSelection((parts,) * order, tuple(ranks), *(a[::-1] for a in columns))


def choose_rank(
    trial: Trial, max_rank: Rank | None, place: Place, report: Report | None = None
) -> tuple[RankSelection, Signed | None, tuple[int, ...] | None]:
    """`select_rank` for a trial; and for Tucker the signed fit at that rank, and the last limit.

    Of the trial's model only the noise, the weights, the smoothness and CP's signs count.
    """
    shape, own, data = trial.source.shape, trial.model, trial.source.data
    plain = Model(
        rank=1,
        core=own.core,
        noise=own.noise,
        censored=own.censored,
        weights=own.weights,
        smooth=own.smooth,
    )
    if own.core == "diagonal":
        trial = replace(trial, model=replace(plain, constraints=own.constraints))
        return _count_parts(trial, max_rank, place, report), None, None
    trial = replace(trial, model=plain)
    listed = len(data.values) if isinstance(data, Entries) else None
    count = float(prepare(trial, place).summary.count)
    top = roomy = _roomy_limit(shape, listed, count)
    if max_rank is not None and np.shape(np.asarray(max_rank)) == ():
        top = tuple(min(length, options.check_count("max_rank", max_rank)) for length in shape)
    elif max_rank is not None:
        top = options.check_rank(max_rank, shape, "max_rank")
    elif room_for(shape, least := _up_to(shape, _FIRST_LIMITS[0]), listed, 1).effort == "quick":
        top = least  # its program will serve the fit too
    while True:
        run = place.runner(report)
        task = prepare(replace(trial.at_rank(top), limit=top), place).placed(run).task
        run.rehearse(lambda dry, task=task: Pruner(dry, *task).rehearse())  # type: ignore[misc]
        pruner = Pruner(run, *task)
        if (
            max_rank is None
            and sum(top) < sum(roomy)
            and any(pruner.saturated() & np.less(top, shape))
        ):
            top = roomy
            continue
        path, signed = pruner.path()
        found = RankSelection(*path)
        capped = [r == most < length for r, most, length in zip(found.rank, top, shape)]
        higher = top if max_rank is not None else _raised(pruner, shape, top, capped)
        if higher == top or math.prod(higher) > _LARGEST_CORE:
            break
        top = higher
    if any(capped):
        _warn_of_limit(found.rank, top)
    return found, signed, top


def select_rank(
    data: Data,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    noise: str | Noise = "gaussian",
    censored: tuple[Any, Any] | None = None,
    smooth: options.Smooth = "auto",
    core: str = "full",
    constraints: Any = None,
    max_rank: Rank | None = None,
    seed: options.Seed = 0,
    progress: Progress = None,
    mesh: Mesh | None = None,
    max_memory: float | None = None,
) -> RankSelection:
    """The least rank whose held-out loss is as good as the best; or the number of parts.

    The second is the answer with `core="diagonal"`, and the choice of `cp`. There `constraints`
    say which modes are signed.
    `max_rank` is one number or one per mode. Without it the search starts from 8 to 32, as the
    data allow, and doubles in the modes that need it, up to 64. The other arguments are `fit`'s.
    """
    source = framed(data) if core == "diagonal" else as_labelled(data)
    trial = Trial.of(source, mask, Model.of({**locals(), "rank": "auto"}), seed)
    with placement(mesh, max_memory) as place, progress_bar(progress) as report:
        trial = trial.with_noise(first_noise(trial)) if options.is_auto(noise) else trial
        return choose_rank(trial, max_rank, place, report)[0]
