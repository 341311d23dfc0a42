"""Upper bounds on the risk of the penalised maximum-likelihood estimator, and their constants."""

import math

from numpy.typing import ArrayLike

from jsntd.theory import checks
from jsntd.theory.checks import NoiseLike


def grid_exponent(shape: ArrayLike, rank: ArrayLike, c: float, a: ArrayLike) -> float:
    """The paper's beta: the analysis rounds each parameter to about `max(shape) ** beta` levels.

    `c` bounds the entries of the estimate, and `a` those of each factor.
    """
    dims = checks.tensor_shape(shape)
    d, n = len(dims), max(dims)
    reach = math.prod(checks.tucker_rank(rank, dims)) * math.prod(checks.amplitudes(a, d))
    levels = (2 ** (d + 1) - 1) * math.sqrt(d / n) * reach / checks.positive("c", c)
    return checks.finite(1 + math.log1p(levels) / math.log(n))


def kl_ceiling(noise: NoiseLike, c: float, min_rate: float | None = None) -> float:
    """The paper's gamma: a bound on the KL divergence of one entry, for means up to `c`.

    Poisson noise needs `min_rate`, a positive lower bound on the rates. The others ignore it.
    """
    family, scale = checks.family_and_scale(noise)
    c = checks.positive("c", c)
    if family != "poisson":
        return checks.finite((c / scale) * (c / scale) / 2)
    if min_rate is None:
        raise ValueError(
            "the Poisson bounds need rates bounded away from zero; "
            "pass min_rate, a positive lower bound on the true tensor"
        )
    min_rate = checks.positive("min_rate", min_rate)
    if min_rate > c / 2:
        raise ValueError(
            f"min_rate is {min_rate:g}, but true entries are at most c / 2 = {c / 2:g}; "
            "lower min_rate or raise c"
        )
    return checks.finite(c * (c / min_rate))


def sparsity_weight(shape: ArrayLike, *, beta: float, gamma: float) -> float:
    """The paper's lambda: the least price of a nonzero, in nats, that the bounds allow.

    `beta` comes from `grid_exponent` and `gamma` from `kl_ceiling`.
    """
    log_size = math.log(max(checks.tensor_shape(shape)))
    beta, gamma = checks.at_least("beta", beta, 1), checks.at_least("gamma", gamma, 0)
    return checks.finite(4 * (beta + 2) * (1 + 2 * gamma / 3) * log_size)


def hellinger_bound(
    shape: ArrayLike,
    rank: ArrayLike,
    nnz: ArrayLike,
    n_observed: float,
    *,
    beta: float,
    gamma: float,
    kl: float,
    sparsity: ArrayLike | None = None,
) -> float:
    """Bound the expected `-2 log(Hellinger affinity)` per entry, for any likelihood.

    The theorem takes a minimum over candidate tensors, so each candidate gives a bound. This is
    the bound of one with `nnz` nonzeros per factor and a mean KL divergence `kl` from the truth.
    `sparsity` is lambda, one number or one per mode; the default is `sparsity_weight`.
    """
    sizes = checks.problem_sizes(shape, rank, nnz, n_observed)
    beta, gamma = checks.scalar("beta", beta), checks.scalar("gamma", gamma)
    least = sparsity_weight(shape, beta=beta, gamma=gamma)
    weights = checks.per_mode("sparsity", least if sparsity is None else sparsity, len(sizes.shape))
    if min(weights) < least and not math.isclose(min(weights), least):
        raise ValueError(
            f"sparsity {min(weights):g} is below {least!r}, the least that the theorem covers; "
            "raise it or leave it out"
        )
    m = sizes.n_observed
    price = max(weights) + 8 * gamma * (beta + 2) * math.log(max(sizes.shape)) / 3
    candidate = checks.at_least("kl", kl, 0) + price * sizes.unknowns / m
    return checks.finite(8 * gamma * math.log(m) / m + 3 * candidate)


def upper_bound(
    noise: NoiseLike,
    shape: ArrayLike,
    rank: ArrayLike,
    nnz: ArrayLike,
    n_observed: float,
    c: float,
    a: ArrayLike,
    min_rate: float | None = None,
) -> float:
    """Bound the expected mean squared error per entry of the sparse Tucker estimator.

    This is the bound as the paper prints it. Its proof assumes
    `n_observed <= len(shape) * max(shape)`, which is not enforced.

    Args:
        noise: `Gaussian(sigma)`, `Laplace(scale)` or `Poisson()`.
        shape: The size of each of three or more modes.
        rank: The Tucker rank, one number or one per mode.
        nnz: The nonzeros of each true factor, one number or one per mode.
        n_observed: The expected number of observed entries.
        c: A bound on the estimate's entries, at least twice the largest true entry.
        a: A bound on each factor's entries, one number or one per mode, with the core in [0, 1].
        min_rate: A positive lower bound on the true entries. Only Poisson noise uses it.
    """
    sizes = checks.problem_sizes(shape, rank, nnz, n_observed)
    beta = grid_exponent(shape, rank, c, a)
    complexity = (beta + 2) * math.log(max(sizes.shape)) * sizes.unknowns
    return _squared_error(noise, complexity, sizes.n_observed, checks.positive("c", c), min_rate)


def matrix_upper_bound(
    noise: NoiseLike,
    shape: ArrayLike,
    rank: ArrayLike,
    nnz: ArrayLike,
    n_observed: float,
    c: float,
    a: ArrayLike,
    min_rate: float | None = None,
) -> float:
    """Bound the same error for sparse matrix factorisation of the first mode's unfolding.

    The arguments are those of `upper_bound`; only the first mode's `rank`, `nnz` and `a` enter.
    For Gaussian noise this is the bound of Soni et al. as the paper quotes it. For Laplace and
    Poisson noise the paper quotes only an order, and this is the paper's own theorem with the
    matrix model's size, unknowns and grid in place of the tensor's.
    """
    sizes = checks.problem_sizes(shape, rank, nnz, n_observed)
    family, scale = checks.family_and_scale(noise)
    c, amplitude = checks.positive("c", c), checks.amplitudes(a, len(sizes.shape))[0]
    m, r, columns = sizes.n_observed, sizes.rank[0], math.prod(sizes.shape[1:])
    log_size = math.log(max(sizes.shape[0], columns))
    beta = 1 + math.log(max(1, 8 * r * amplitude / c)) / log_size
    complexity = (beta + 2) * log_size * (r * columns + sizes.nnz[0])
    if family != "gaussian":
        return _squared_error(noise, complexity, m, c, min_rate)
    slope = 8 * (3 * scale * scale + 8 * c * c)
    return checks.finite((70 * c * c * math.log(m) + slope * complexity) / m)


def _squared_error(
    noise: NoiseLike, complexity: float, m: float, c: float, min_rate: float | None
) -> float:
    """The form that the three theorems share, for `complexity = (beta + 2) log(n) unknowns`."""
    family, scale = checks.family_and_scale(noise)
    gamma = kl_ceiling(noise, c, min_rate)
    # On [0, c], (x - y)^2 is at most kappa times -2 log(affinity).
    kappa = {
        "gaussian": 4 * scale * scale,
        "laplace": (2 * scale + c) * (2 * scale + c),
        "poisson": 4 * c,
    }[family]
    return checks.finite(kappa * (11 * gamma * math.log(m) + (12 + 16 * gamma) * complexity) / m)
