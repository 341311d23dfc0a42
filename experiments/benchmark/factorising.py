"""CP and NMF beside scikit-learn and TensorLy, with every side's default settings."""

import functools
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jsntd
from experiments import peers
from experiments.benchmark.scaling import Lines
from experiments.benchmark.tools import in_new_process, timed
from jsntd.cores import multiply_out
from jsntd.extras import require

Factors = list[np.ndarray]

_SCORED = 200_000  # entries, at which an estimate is compared with the noise-free mean
_WORDS = 80  # in a document


class Race(NamedTuple):
    """A planted model: `kind` is "gaussian", "counts" or "documents"."""

    kind: str
    shape: tuple[int, ...]
    rank: int
    observed: float = 1.0

    @property
    def noise(self) -> str:
        return "gaussian" if self.kind == "gaussian" else "poisson"

    def __str__(self) -> str:
        gaps = f", {self.observed:.0%} observed" * (self.observed < 1)
        return f"{'x'.join(map(str, self.shape))}, rank {self.rank}, {self.kind}{gaps}"


RACES = (
    Race("gaussian", (3000, 1000), 20),
    Race("gaussian", (4000, 2000), 64),
    Race("counts", (2000, 1000), 15),
    Race("documents", (20_000, 5000), 20),
    Race("gaussian", (200,) * 3, 15),
    Race("gaussian", (50,) * 4, 10),
    Race("gaussian", (80,) * 3, 10, 0.3),
)


def _documents(rng: np.random.Generator, race: Race) -> tuple[Any, Factors]:
    """Sparse word counts. Each topic's words are drawn apart, so no dense matrix is formed."""
    (count, words), sparse = race.shape, require("scipy.sparse", "io")
    mixes = _WORDS * rng.dirichlet(np.full(race.rank, 0.1), count)
    topics = rng.dirichlet(np.full(words, 0.05), race.rank)
    rows = [np.repeat(np.arange(count), rng.poisson(own)) for own in mixes.T]
    columns = [rng.choice(words, len(own), p=topic) for own, topic in zip(rows, topics)]
    index = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(index[0]), np.float32), index), race.shape), [
        mixes,
        topics.T,
    ]


def draw(race: Race, seed: int = 0) -> tuple[Any, Factors]:
    """The readings, and the factors of their mean. Gaussian noise is a fifth of its spread."""
    rng = np.random.default_rng(seed)
    if race.kind == "documents":
        return _documents(rng, race)
    density = 0.3 if race.kind == "counts" else 0.5
    truth = [
        rng.random((n, race.rank)) * rng.binomial(1, density, (n, race.rank)) for n in race.shape
    ]
    mean = multiply_out(np.ones(race.rank), truth)
    y = rng.poisson(mean) if race.kind == "counts" else rng.normal(mean, mean.std() / 5)
    y = y.clip(0) if y.ndim == 2 else y  # scikit-learn takes no negative reading
    return np.where(rng.random(race.shape) < race.observed, y, np.nan).astype(np.float32), truth


def _ours(y: Any, rank: int, noise: str) -> Factors:
    weights, (first, *rest) = jsntd.cp(y, rank, noise=noise)
    return [first * weights, *rest]


def _scored(
    solver: Callable[..., Factors], race: Race, y: Any, truth: Factors
) -> tuple[float, float]:
    """The seconds of one call, and its relative error."""
    index = np.random.default_rng(1).integers(race.shape, size=(_SCORED, len(race.shape))).T
    with warnings.catch_warnings(action="ignore"):  # a peer's, that it stopped at its limit
        seconds, factors = timed(functools.partial(solver, y, race.rank, race.noise))
    found, mean = (
        np.prod([a[at] for a, at in zip(own, index)], 0).sum(1) for own in (factors, truth)
    )
    return seconds, float(np.linalg.norm(found - mean) / np.linalg.norm(mean))


def table(shrink: int) -> Iterator[str]:
    yield "| Case | First call | Compiled | Peer | Its time | Speed-up | Error over the peer's |"
    yield "|---" * 7 + "|"
    for race in RACES:
        race = race._replace(shape=tuple(n // shrink for n in race.shape))
        is_matrix, case = len(race.shape) == 2, draw(race)
        name, peer = (
            ("scikit-learn", peers.sklearn_nmf) if is_matrix else ("TensorLy", peers.tensorly_cp)
        )
        tiny = race._replace(shape=(race.rank,) * len(race.shape))
        _scored(peer, tiny, *draw(tiny))  # so that importing is not timed
        (slow, worse), (first, _), (seconds, error) = (
            _scored(own, race, *case) for own in (peer, _ours, _ours)
        )
        yield (
            f"| {race} | {first:.1f} s | {seconds:.2f} s | {name} | {slow:.2f} s | "
            f"{slow / seconds:.1f} | {error / worse:.2f} |"
        )


def growth(shrink: int) -> Lines:
    for kind, rows, columns in (("gaussian", 3000, 1000), ("documents", 10_000, 5000)):
        seconds = []
        for count in (rows // shrink, 10 * rows // shrink):
            y = draw(race := Race(kind, (count, columns), 20))[0]
            seconds.append(timed(functools.partial(_ours, y, race.rank, race.noise), 3)[0])
        yield (
            f"`cp` of {race}, against a tenth of the rows",
            f"{seconds[1] / seconds[0]:.1f} times the time",
        )


def _peak(race: Race, y: Any) -> int:
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(y, np.ndarray):
            np.save(path := Path(folder, "y.npy"), y)
        else:
            require("scipy.sparse", "io").save_npz(path := Path(folder, "y.npz"), y, False)
        return in_new_process("cp_memory", path, race.rank, race.noise)[1]


def memory(shrink: int) -> Lines:
    y = draw(race := Race("gaussian", (400 // shrink,) * 3, 15))[0]
    yield f"Peak memory, `cp` of {race}", f"{_peak(race, y) / y.nbytes:.1f} times the input"
    y = draw(race := Race("documents", (200_000 // shrink, 5000), 20))[0]
    longer = y + draw(race, 1)[0]  # the same factors' memory, and twice the entries
    usual, more = _peak(race, y), _peak(race, longer)
    yield (
        f"The same of {race}",
        f"{usual / y.nnz:.0f} bytes a stored entry in all, and "
        f"{(more - usual) / (longer.nnz - y.nnz):.0f} for each further one",
    )
