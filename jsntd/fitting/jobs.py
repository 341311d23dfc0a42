"""One trial on its way: as the user gave it, then checked and ready to run."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax.typing import ArrayLike

from jsntd.admm.problem import Problem
from jsntd.data.dense import Dense
from jsntd.data.entries import Entries
from jsntd.data.inputs import Data, aligned, as_labelled, framed, in_order_of, working_dtype
from jsntd.data.labelled import Labelled
from jsntd.data.readings import Summary, checked_readings
from jsntd.fitting import options
from jsntd.fitting.arguments import Model, Rank
from jsntd.fitting.blocks import Blocks, resolved
from jsntd.fitting.finish import finish
from jsntd.fitting.model import build_problem, is_complete
from jsntd.fitting.result import Result, label_fields
from jsntd.fitting.selection import RankSelection
from jsntd.noise import Noise
from jsntd.pytrees import array, pad_to, traced
from jsntd.running.buckets import Room, room_after_search, room_for
from jsntd.running.memory import check_fit
from jsntd.running.mesh import Place
from jsntd.running.runner import HostRunner
from jsntd.running.shards import own_part
from jsntd.tuning.search import Outcome, Plan

_CENSORED = 4  # further copies of the data, for what is expected beyond the limits
_PROXIMAL = 8  # times as dear is a step whose prox may take Newton's method


@dataclass(frozen=True)
class Trial:
    """One tensor with its arguments, not yet checked.

    Attributes:
        limit: the rank up to which it is searched, or was.
        held: for a dense tensor, the entries to hold out in place of a random tenth.
        scored: whether a held-out loss is wanted even if nothing is to be chosen.
        selection: the evidence for the rank, if that was chosen.
    """

    source: Labelled
    mask: ArrayLike | None
    model: Model
    seed: options.Seed
    limit: tuple[int, ...] | None = None
    held: np.ndarray | None = None
    scored: bool = False
    selection: RankSelection | None = None

    @classmethod
    def of(cls, data: Data, mask: ArrayLike | None, model: Model, seed: options.Seed) -> Self:
        """With the arguments that have names or labels put in the data's own terms."""
        options.check_shape((source := as_labelled(data)).shape)
        labelled = (
            model.init is not None or model.fixed is not None or model.constraints is not None
        )
        model = model.in_terms_of(framed(data) if labelled else source)
        model = replace(model, weights=aligned(model.weights, source, "weights"))
        model = model.with_arrays(lambda given, name: in_order_of(given, data, source, name))
        return cls(source, aligned(mask, source, "mask"), model, seed)

    def with_noise(self, noise: str | Noise) -> Self:
        return replace(self, model=replace(self.model, noise=noise))

    def at_rank(self, rank: Rank) -> Self:
        return replace(self, model=replace(self.model, rank=rank))

    def check_rank(self) -> None:
        """Refuse to choose a rank that cannot be chosen."""
        model = self.model
        if options.is_auto(model.rank) and (model.init is not None or model.fixed is not None):
            raise ValueError("rank='auto' does not go with init= or fixed=; give their rank")


@dataclass(frozen=True)
class Job:
    """One start of one trial.

    Attributes:
        problem: with its leaves on the host, until it is `placed`.
        needed: the bytes that it takes on a device.
    """

    trial: Trial
    problem: Problem
    plan: Plan
    summary: Summary
    needed: float
    room: Room
    blocks: Blocks
    sharded: bool

    @property
    def task(self) -> tuple[Problem, Plan]:
        return self.problem, self.plan

    @property
    def runs_on_host(self) -> bool:
        """Whether NumPy would be done with the start and the tuning before they had compiled."""
        return self.room.effort == "quick" and self.problem.method.invariant and not self.sharded

    def restart(self, number: int) -> Self:
        """The same trial from another random point."""
        seed = array((int(self.plan.start_seed) + 0x9E3779B1 * number) % 2**32, np.uint32)
        return replace(self, plan=self.plan._replace(start_seed=seed))

    def holding(self, held: np.ndarray) -> Self:
        """The job on a dense tensor, with these entries as those to hold out."""
        data = self.problem.data
        assert isinstance(data, Dense)
        held = held.reshape(self.trial.source.shape)
        own = held if data.slices is None else held.take(data.slices, data.split)
        data = replace(data, held=pad_to(own, data.values.shape))
        return replace(self, problem=replace(self.problem, data=data))

    def placed(self, run: HostRunner) -> Self:
        """The job with its data on the devices. Dropping the old job frees the host's copy."""
        run.effort, run.on_host = self.room.effort, self.runs_on_host
        return replace(self, problem=replace(self.problem, data=run.place(self.problem.data)))

    def result(self, outcome: Outcome) -> Result:
        found = finish(self.problem, outcome, self.summary, self.trial.model, self.blocks)
        return replace(found, selection=self.trial.selection, **label_fields(self.trial.source))


def _room(trial: Trial, blocks: Blocks, listed: int | None, fits: int | None, exact: bool) -> Room:
    """The sizes that so many `fits` can afford, or the `exact` ones of the data."""
    shape, noise, diagonal = trial.source.shape, trial.model.likelihood, not blocks.core.mixes
    if fits is None or not trial.model.updates.invariant:
        return Room(shape, blocks.rank)
    rank = tuple(r + blocks.spare for r in blocks.rank)
    room = room_for(shape, rank, listed, fits * (_PROXIMAL if noise.multiplier else 1), diagonal)
    if trial.limit is not None and not noise.multiplier:
        room = room_after_search(shape, rank, trial.limit, listed) or room
    if not blocks.pads:
        return Room(shape, blocks.rank, room.effort)
    return Room(shape, rank, room.effort) if exact else room


def prepare(trial: Trial, place: Place, fits: int | None = 1) -> Job:
    """Check one trial, cheapest checks first. On a mesh, only this process's part is read.

    It is padded as far as so many `fits` can afford, or not at all for None.
    """
    data, mask, model, mesh = trial.source.data, trial.mask, trial.model, place.mesh
    noise, method, shape = model.likelihood, model.updates, trial.source.shape
    if traced(
        data, mask, noise, model.arrays, model.sparsity, model.ridge, model.weights, trial.seed
    ):
        raise ValueError(
            "fit works on concrete data; under jit or vmap use make_problem and tune_and_solve"
        )
    dtype, listed = working_dtype(data), len(data.values) if isinstance(data, Entries) else None
    blocks = resolved(model, shape, dtype)
    copies = method.copies(noise.multiplier + (model.bounds is not None))
    copies += noise.robust + (model.weights is not None)  # a robust start keeps cleaned data
    copies += noise.multiplier + len(model.arrays) + _CENSORED * (model.censored is not None)
    diagonal, shards = not blocks.core.mixes, 1 if mesh is None else mesh.size
    sizes = shape, blocks.rank, listed, copies, dtype.itemsize, place.limit, shards, diagonal
    check_fit(*sizes, shared=diagonal)
    if mesh is None:
        readings = checked_readings(data, mask, noise, model.weights, model.arrays)
        summary = readings.summary()
    else:
        method.require("mesh")
        readings, summary = own_part(data, mask, noise, model.weights, model.arrays, mesh)
    complete = is_complete(readings, summary, blocks)
    shared = complete and diagonal and (noise.least_squares or listed is not None)
    needed = check_fit(*sizes, shared=shared and blocks.pads)
    room = _room(trial, blocks, listed, fits, exact=mesh is not None or complete)
    if complete and noise.pole and listed is None:  # the start has a program of its own anyway
        room = room._replace(rank=blocks.rank)
    problem = build_problem(readings, model, blocks, dtype, summary, room, trial.scored)
    bits = options.seed_bits(trial.seed)
    plan = Plan(bits, bits, array(trial.scored, bool))
    job = Job(trial, problem, plan, summary, needed, room, blocks, mesh is not None)
    return job if trial.held is None else job.holding(trial.held)
