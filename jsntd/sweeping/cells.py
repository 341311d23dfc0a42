"""One cell of a sweep: its trials are drawn, fitted as a batch, and scored."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jsntd.datasets import check_sampling, observe
from jsntd.fitting import options
from jsntd.fitting.arguments import Rank
from jsntd.fitting.batch import fit_batch
from jsntd.fitting.warning import ConvergenceWarning
from jsntd.noise import Noise, check_noise, likelihood
from jsntd.sweeping.table import MEASURES, Row

_LABELS = ("method", "noise", "scale", "ratio", "trial", "fingerprint")


class Estimate(Protocol):
    """What a method gives for one trial."""

    def reconstruct(self) -> ArrayLike: ...


Fitter: TypeAlias = Mapping[str, object] | Callable[..., Iterable[Estimate]]
Ratios: TypeAlias = float | Sequence[float] | np.ndarray
Noises: TypeAlias = str | Noise | Sequence[str | Noise]
Varied: TypeAlias = Mapping[str, Sequence[object] | np.ndarray]


def _plain(value: object) -> float | str | None:
    """A setting as the value of one column, on one line."""
    if value is None or isinstance(value, (bool, int, float)):
        return value
    return value.item() if isinstance(value, np.number) else " ".join(str(value).split())


@dataclass(frozen=True)
class Cell:
    """One point of the grid. `method` is a dict of `fit_batch`'s arguments, or a function."""

    name: str
    method: Fitter
    noise: Noise
    ratio: float
    settings: Mapping[str, object]

    def labels(self) -> Row:
        """The columns that tell this cell from the others."""
        numbers = [_plain(value) for value in vars(self.noise).values()]
        return {
            "method": _plain(self.name),
            "noise": type(self.noise).__name__.lower(),
            "scale": numbers[0] if len(numbers) == 1 else _plain(numbers or None),
            "ratio": self.ratio,
            **{name: _plain(value) for name, value in self.settings.items()},
        }

    def run(
        self, truths: Sequence[np.ndarray], keys: Sequence[Array], rank: Rank, known_scale: bool
    ) -> list[Row]:
        """The measures of each trial. The method sees the observations and nothing else."""
        data = [np.asarray(observe(k, x, self.noise, self.ratio)) for k, x in zip(keys, truths)]
        hidden = likelihood(self.noise).parameter is not None and not known_scale
        arguments: dict[str, Any] = {
            "rank": rank,
            "noise": self.noise.at(None) if hidden else self.noise,
        }
        function = self.method if callable(self.method) else fit_batch
        if not callable(self.method):
            arguments |= {"progress": False, **self.method}
        arguments |= self.settings
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the rows record it
            results = list(function(data, arguments.pop("rank"), **arguments))
        seconds = round((time.perf_counter() - start) / len(data), 3)
        if len(results) != len(data):
            raise ValueError(
                f"method {self.name!r} gave {len(results)} results for {len(data)} trials; "
                "use its batch form, which returns one result per trial"
            )
        return [self._score(*trial) | {"seconds": seconds} for trial in zip(results, truths, data)]

    def _score(self, result: Estimate, truth: np.ndarray, data: np.ndarray) -> Row:
        estimate = np.asarray(result.reconstruct())
        if estimate.shape != truth.shape or not np.isfinite(estimate).all():
            raise ValueError(
                f"method {self.name!r} must reconstruct finite values of shape {truth.shape}; "
                f"check it at {self.labels()}"
            )
        known = ~np.isnan(truth)
        squares = np.square(estimate - truth, dtype=float).sum(where=known)
        optional = {"held_out_loss": float, "converged": bool, "n_iter": int}
        reported = {name: getattr(result, name, None) for name in optional}
        return {
            "n_observed": int(np.count_nonzero(~np.isnan(data))),
            "relative_error": float(
                np.sqrt(squares / np.square(truth, dtype=float).sum(where=known))
            ),
            "mse": float(squares / known.sum()),
            **{name: None if v is None else optional[name](v) for name, v in reported.items()},
        }


def _axis(name: str, values: object) -> list[Any]:
    """The values along one axis of the grid; a single one stands for itself."""
    found = list(values) if isinstance(values, (list, tuple, range, np.ndarray)) else [values]
    if not found:
        raise ValueError(f"{name} is empty; give one value or more")
    return found


def make_cells(
    ratios: Ratios, noises: Noises, methods: Mapping[str, Fitter] | None, settings: Varied | None
) -> list[Cell]:
    """Check the axes of the grid, and list its points."""
    methods = {"default": {}} if methods is None else methods
    usable = isinstance(methods, Mapping) and len(methods) > 0
    if not usable or not all(callable(m) or isinstance(m, Mapping) for m in methods.values()):
        raise ValueError(
            "methods must map each name to a dict of fit_batch's arguments or to a function, "
            'as in {"default": {}, "paper": {"method": jsntd.Paper()}}'
        )
    if not isinstance(settings := settings or {}, Mapping):
        raise ValueError('settings must map arguments to their values, as in {"ridge": [0, 1]}')
    for name in settings.keys() & {*_LABELS, *MEASURES}:
        raise ValueError(f"settings has {name!r}, which names a column; vary it through methods")
    shares = [float(options.check_number("ratio", r, float)) for r in _axis("ratios", ratios)]
    models = [check_noise(noise) for noise in _axis("noises", noises)]
    axes = [_axis(f"settings[{name!r}]", values) for name, values in settings.items()]
    for noise, ratio in itertools.product(models, shares):
        check_sampling(noise, ratio, float)
    return [
        Cell(name, methods[name], noise, ratio, dict(zip(settings, values)))
        for name, noise, ratio, *values in itertools.product(methods, models, shares, *axes)
    ]
