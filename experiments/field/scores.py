"""Each field's usual score, on the hidden entries. Lower is better."""

from collections.abc import Callable

import numpy as np

Score = Callable[[np.ndarray, np.ndarray, np.ndarray], float]
_LEAST_ESTIMATE = 1e-6  # in a logarithm
_LEAST_RATE = 1e-3  # of the mean count: one count at a rate of zero would be infinitely bad


def rmse(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate[hidden] - truth[hidden]) ** 2)))


def mae(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    return float(np.mean(np.abs(estimate[hidden] - truth[hidden])))


def mape(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    return 100 * float(np.mean(np.abs(estimate[hidden] / truth[hidden] - 1)))


def relative_error(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    return rmse(estimate, truth, hidden) / rmse(np.zeros(truth.shape), truth, hidden)


def nrmse(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    """The mean, over the variables along mode 1, of the RMSE in standard deviations."""
    variables = zip(*(array.swapaxes(0, 1) for array in (estimate, truth, hidden)))
    return float(np.mean([rmse(e, t, h) / np.nanstd(t) for e, t, h in variables]))


def log_error(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    """The mean absolute logarithm of the ratio, where the truth is positive."""
    at = hidden & (truth > 0)
    return float(np.mean(np.abs(np.log(np.maximum(estimate[at], _LEAST_ESTIMATE) / truth[at]))))


def deviance(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    """The mean Poisson deviance."""
    counts = truth[hidden]
    rates, some = np.maximum(estimate[hidden], _LEAST_RATE * counts.mean()), counts > 0
    total = np.sum(rates - counts) + counts[some] @ np.log(counts[some] / rates[some])
    return 2 * float(total) / len(counts)


def missed_precision(estimate: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> float:
    """One minus the average precision with which the ones are ranked first; ties go by lot."""
    lots = np.random.default_rng(0).random(np.count_nonzero(hidden))
    ranks = 1 + np.flatnonzero(truth[hidden][np.lexsort((lots, -estimate[hidden]))])
    return 1 - float(np.mean(np.arange(1, len(ranks) + 1) / ranks))


SCORES: dict[str, Score] = {
    "MAE": mae,
    "MAPE": mape,
    "RMSE": rmse,
    "NRMSE": nrmse,
    "relative error": relative_error,
    "log error": log_error,
    "deviance": deviance,
    "1 - AP": missed_precision,
}
