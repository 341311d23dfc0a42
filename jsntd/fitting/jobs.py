"""One trial on its way: as the user gave it, then checked and ready to run."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax.typing import ArrayLike

from jsntd.admm.problem import Problem
from jsntd.data.dense import Dense
from jsntd.data.entries import Entries
from jsntd.data.inputs import aligned, working_dtype
from jsntd.data.labelled import Labelled, check_same_labels
from jsntd.data.readings import Summary, checked_readings
from jsntd.fitting import options
from jsntd.fitting.finish import finish
from jsntd.fitting.model import Model, Rank, build_problem, model_rank
from jsntd.fitting.result import Result, label_fields
from jsntd.noise import Noise
from jsntd.pytrees import array, pad_to, traced
from jsntd.running.buckets import Room, room_after_search, room_for
from jsntd.running.memory import check_fit
from jsntd.running.mesh import Place
from jsntd.running.runner import HostRunner
from jsntd.running.shards import own_part
from jsntd.tuning.search import Outcome, Plan

_PROXIMAL = 8  # times as dear is a step whose prox may take Newton's method


@dataclass(frozen=True)
class Trial:
    """One tensor with its arguments, not yet checked.

    Attributes:
        limit: the rank up to which it is searched, or was.
        held: for a dense tensor, the entries to hold out in place of a random tenth.
    """

    source: Labelled
    mask: ArrayLike | None
    model: Model
    seed: options.Seed
    limit: tuple[int, ...] | None = None
    held: np.ndarray | None = None

    @classmethod
    def of(cls, source: Labelled, mask: ArrayLike | None, model: Model, seed: options.Seed) -> Self:
        """With the arguments that have names or labels put in the data's own terms."""
        smooth = options.named_modes(model.smooth, source.dims)
        model = replace(model, smooth=smooth, weights=aligned(model.weights, source, "weights"))
        return cls(source, aligned(mask, source, "mask"), model, seed)

    def with_noise(self, noise: Noise) -> Self:
        return replace(self, model=replace(self.model, noise=noise))

    def at_rank(self, rank: Rank) -> Self:
        return replace(self, model=replace(self.model, rank=rank))

    def check_init(self) -> None:
        """Refuse a start that does not go with the rank or with the data's labels."""
        model, init = self.model, self.model.init
        if options.is_auto(model.rank) and (init is not None or model.fixed is not None):
            raise ValueError("rank='auto' does not go with init= or fixed=; give their rank")
        if isinstance(init, Result) and init.shape == self.source.shape:
            check_same_labels(self.source, init.dims, init.coords)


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

    @property
    def task(self) -> tuple[Problem, Plan]:
        return self.problem, self.plan

    def restart(self, number: int) -> Self:
        """The same trial from another random point."""
        seed = array((int(self.plan.start_seed) + 0x9E3779B1 * number) % 2**32, np.uint32)
        return replace(self, plan=self.plan._replace(start_seed=seed, scored=array(True, bool)))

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
        run.effort = self.room.effort
        return replace(self, problem=replace(self.problem, data=run.place(self.problem.data)))

    def result(self, outcome: Outcome) -> Result:
        found = finish(self.problem, outcome, self.summary, self.trial.model)
        return replace(found, **label_fields(self.trial.source))


def prepare(trial: Trial, place: Place, fits: int | None = 1) -> Job:
    """Check one trial, cheapest checks first. On a mesh, only this process's part is read.

    It is padded as far as so many `fits` can afford, or not at all for None.
    """
    data, mask, model, mesh = trial.source.data, trial.mask, trial.model, place.mesh
    noise, method = model.likelihood, model.updates
    if traced(data, mask, noise, model.sparsity, model.ridge, model.weights, trial.seed):
        raise ValueError(
            "fit works on concrete data; under jit or vmap use make_problem and tune_and_solve"
        )
    options.check_shape(shape := trial.source.shape)
    dtype = working_dtype(data)
    rank, listed = model_rank(model, shape), len(data.values) if isinstance(data, Entries) else None
    room = Room(shape, rank)
    if fits is not None and method.invariant:
        room = room_for(shape, rank, listed, fits * (_PROXIMAL if noise.multiplier else 1))
        if trial.limit is not None and not noise.multiplier:
            room = room_after_search(shape, rank, trial.limit, listed) or room
        room = room if mesh is None else Room(shape, rank, room.effort)
    copies = method.copies(noise.multiplier + (model.bounds is not None))
    copies += noise.robust + (model.weights is not None)  # a robust start keeps cleaned data
    shards = 1 if mesh is None else mesh.size
    needed = check_fit(shape, rank, listed, copies, dtype.itemsize, place.limit, shards)
    if mesh is None:
        readings = checked_readings(data, mask, noise, model.weights)
        summary = readings.summary()
    else:
        method.require("mesh")
        readings, summary = own_part(data, mask, noise, model.weights, mesh)
    problem, bits = (
        build_problem(readings, model, dtype, summary, room),
        options.seed_bits(trial.seed),
    )
    job = Job(trial, problem, Plan(bits, bits, array(False, bool)), summary, needed, room)
    return job if trial.held is None else job.holding(trial.held)
