"""What a user waits for: first calls, the rank search, real data, and large ranks."""

import functools
import json
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jsntd
from experiments import peers
from experiments.benchmark.scaling import Lines
from experiments.benchmark.tools import dense, in_new_process, run_python, timed
from experiments.field.cases import CASES
from experiments.paper.figures import figures, truth
from jsntd.datasets import observe
from jsntd.fitting.pure import as_in_fit

Timer = Callable[[Path | None], Sequence[float]]


def _beside(names: Sequence[str], timer: Timer, against: Path | None) -> Lines:
    """Our times, each with its share of the time of another checkout if there is one."""
    ours, theirs = timer(None), None if against is None else timer(against)
    for k, name in enumerate(names):
        share = "" if theirs is None else f", {ours[k] / theirs[k]:.2f} of the other checkout's"
        if name:
            yield name, f"{ours[k]:.2f} s{share}"


def _fits(file: Path, y: np.ndarray, noise: str, *calls: tuple[int | None, Any]) -> Timer:
    np.save(file, y)
    return lambda other: in_new_process("fits", file, noise, json.dumps(calls), checkout=other)[1]


def _small(folder: Path, against: Path | None) -> Lines:
    y, file = dense((31, 24, 20), "gaussian", 0.7, rank=3)[0], folder / "y.npy"
    names = "First fit, 30x24x20, rank 3", "The next, with one more row", "And one more in rank"
    yield from _beside(names, _fits(file, y, "gaussian", (30, 3), (31, 3), (30, 4)), against)

    def command(other: Path | None) -> list[float]:
        line = "-m", "jsntd", "fit", file, "--rank", 3
        return [run_python(*line, checkout=other)[0] for _ in range(2)]

    os.environ["JSNTD_CACHE"] = str(folder / "cache")
    yield from _beside(("`jsntd fit` on that", "The same command again"), command, against)


def _real(folder: Path, data: Path, against: Path | None) -> Lines:
    case = next(case for case in CASES if case.name.lower() == "hangzhou random 30")
    y = case.load(data).y
    search = _fits(folder / "y.npy", y, "poisson", (None, "auto"))
    yield from _beside(['`rank="auto"` on Hangzhou with 30% hidden, first call'], search, against)

    swimmer = figures("full")[2]
    y = np.asarray(observe(0, truth(swimmer, "gaussian", data), swimmer.noise("gaussian"), 0.3))
    thrice = _fits(folder / "y.npy", y, "gaussian", *[(None, swimmer.rank)] * 3)
    names = "Swimmer, gaussian, 30%, first call", "The same, compiled", "And again"
    yield from _beside(names, thrice, against)
    peer = timed(functools.partial(peers.tensorly_masked, y, swimmer.rank))[0]
    yield "The same by TensorLy's defaults", f"{peer:.1f} s"


def _synthetic(folder: Path, against: Path) -> Lines:
    """The race's first two cases, which need no second run but for another checkout."""
    for shape in ((100,) * 3, (50,) * 4):
        thrice = _fits(
            folder / "y.npy", dense(shape, "gaussian", 0.1)[0], "gaussian", *[(None, 5)] * 3
        )
        names = (
            f"{shape[0]}^{len(shape)}, gaussian, 10%, first call",
            "The same, compiled",
            "And again",
        )
        yield from _beside(names, thrice, against)


def _likelihoods(folder: Path, against: Path | None) -> Lines:
    y, tensor = dense((100,) * 3, "laplace", 0.3)
    laplace = _fits(folder / "y.npy", y, "laplace", (None, 5), (None, 5))
    yield from _beside(("", "100^3, laplace, 30%, compiled"), laplace, against)
    mean, seconds = 0.02 + 0.97 * tensor[:48, :48, :48] / tensor.max(), []
    models = jsntd.Poisson(), jsntd.Bernoulli(), jsntd.NegativeBinomial(2.0), jsntd.Gamma(3.0)
    for noise, size in zip(models, (20, 1, 20, 20)):
        drawn = np.asarray(observe(0, size * mean, noise, 0.5))
        seconds.append(timed(functools.partial(jsntd.fit, drawn, 5, noise=noise.at(None)), 2)[0])
    ratios = ", ".join(f"{own / seconds[0]:.1f}" for own in seconds[1:])
    yield "Bernoulli, negative binomial and gamma, 48^3, compiled", f"{ratios} times Poisson's time"


def waits(data: Path | None, against: Path | None) -> Lines:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        yield from _small(Path(name), against)
        yield from _likelihoods(Path(name), against)
        if against is not None:
            yield from _synthetic(Path(name), against)
        if data is not None:
            yield from _real(Path(name), data, against)


def ranks(shrink: int) -> Lines:
    """The time of a step against the rank, from a random start, on an image half observed."""
    shape, rng = (256 // shrink, 256 // shrink, 3), np.random.default_rng(0)
    y = np.where(rng.random(shape) < 0.5, rng.random(shape), np.nan)
    sizes = [size for size in (4, 8, 16, 32, 64) if size <= shape[0]]

    def step_time(size: int, **options: Any) -> str:
        rank = size, size, 3
        start = rng.random(rank), [rng.random((n, r)) for n, r in zip(shape, rank)]
        problem = as_in_fit(jsntd.make_problem(y, rank, init=start, tol=0, max_iter=10, **options))
        solve = functools.partial(jsntd.solve, problem, jsntd.init_state(problem))
        seconds, state = timed(solve, 2)
        return f"{1e3 * seconds / int(state.iteration):.1f}"

    where = f"{shape[0]}x{shape[1]}x3, at rank {', '.join(map(str, sizes))}"
    methods: dict[str, Any] = {
        "the default method": {"ridge": 0},
        "`ADMM`": {"method": jsntd.ADMM()},
    }
    for name, options in methods.items():
        times = ", ".join(step_time(size, **options) for size in sizes)
        yield f"One step of {name}, {where}", f"{times} ms"
