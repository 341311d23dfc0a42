"""Sparse nonnegative Tucker and CP decomposition and completion of noisy tensors, in JAX."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsntd.admm.adaptive import ADMM as ADMM
    from jsntd.admm.paper import Paper as Paper
    from jsntd.admm.problem import Bounds as Bounds
    from jsntd.admm.state import Status as Status
    from jsntd.admm.step import admm_step as admm_step
    from jsntd.admm.step import solve as solve
    from jsntd.completion.complete import complete as complete
    from jsntd.completion.result import Completion as Completion
    from jsntd.constraints import register_constraint as register_constraint
    from jsntd.data.entries import Entries as Entries
    from jsntd.data.labelled import Labelled as Labelled
    from jsntd.fitting.batch import fit_batch as fit_batch
    from jsntd.fitting.batch_result import BatchResult as BatchResult
    from jsntd.fitting.cp import cp as cp
    from jsntd.fitting.fit import fit as fit
    from jsntd.fitting.matching import match as match
    from jsntd.fitting.pure import init_state as init_state
    from jsntd.fitting.pure import make_problem as make_problem
    from jsntd.fitting.pure import tune_and_solve as tune_and_solve
    from jsntd.fitting.rank import select_rank as select_rank
    from jsntd.fitting.reports import Interrupted as Interrupted
    from jsntd.fitting.result import Result as Result
    from jsntd.fitting.warning import ConvergenceWarning as ConvergenceWarning
    from jsntd.imputer import Imputer as Imputer
    from jsntd.io.model import load as load
    from jsntd.io.reading import read as read
    from jsntd.nmf import NMF as NMF
    from jsntd.noise import Bernoulli as Bernoulli
    from jsntd.noise import Gamma as Gamma
    from jsntd.noise import Gaussian as Gaussian
    from jsntd.noise import Laplace as Laplace
    from jsntd.noise import NegativeBinomial as NegativeBinomial
    from jsntd.noise import Poisson as Poisson
    from jsntd.noise import register_noise as register_noise
    from jsntd.running.cache import cache_programs as cache_programs
    from jsntd.sweeping import sweep as sweep

__version__ = "0.1.0"

# Names load on first use, so that `jsntd --help` and `jsntd info` never wait for JAX.
_HOMES = {
    "ADMM": "admm.adaptive",
    "Paper": "admm.paper",
    "Bounds": "admm.problem",
    "Status": "admm.state",
    "admm_step": "admm.step",
    "solve": "admm.step",
    "Entries": "data.entries",
    "Labelled": "data.labelled",
    "complete": "completion.complete",
    "Completion": "completion.result",
    "fit": "fitting.fit",
    "cp": "fitting.cp",
    "match": "fitting.matching",
    "register_constraint": "constraints",
    "fit_batch": "fitting.batch",
    "select_rank": "fitting.rank",
    "ConvergenceWarning": "fitting.warning",
    "Interrupted": "fitting.reports",
    "Result": "fitting.result",
    "BatchResult": "fitting.batch_result",
    "make_problem": "fitting.pure",
    "init_state": "fitting.pure",
    "tune_and_solve": "fitting.pure",
    "read": "io.reading",
    "load": "io.model",
    "cache_programs": "running.cache",
    "sweep": "sweeping",
    "Bernoulli": "noise",
    "Gamma": "noise",
    "NegativeBinomial": "noise",
    "Gaussian": "noise",
    "Laplace": "noise",
    "Poisson": "noise",
    "register_noise": "noise",
}
_SUBMODULES = ("baselines", "datasets", "plot", "theory")

__all__ = [*_HOMES]
_HOMES |= {"Imputer": "imputer", "NMF": "nmf"}  # `import *` leaves out what needs scikit-learn


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jsntd.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"jsntd.{name}")
    raise AttributeError(f"module 'jsntd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*(_HOMES if find_spec("sklearn") else __all__), *_SUBMODULES])
