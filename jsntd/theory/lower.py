"""The minimax lower bound, with the constants of its proof."""

import math

from numpy.typing import ArrayLike

from jsntd.theory import checks
from jsntd.theory.checks import NoiseLike, Sizes


def minimax_lower_bound(
    noise: NoiseLike,
    shape: ArrayLike,
    rank: ArrayLike,
    nnz: ArrayLike,
    n_observed: float,
    a: ArrayLike,
    *,
    alpha: float | None = None,
) -> float:
    """Bound from below every estimator's worst expected mean squared error per entry.

    The worst case is over cores in [0, 1] and factors in [0, `a`] with at most `nnz` nonzeros,
    under Gaussian or Laplace noise. The proof leaves `alpha` free in (0, 1/8); the default is the
    supremum over it. This is the bound as the paper prints it; its proof supports half of it.
    """
    family, scale = checks.family_and_scale(noise)
    if family == "poisson":
        raise ValueError(
            "the paper proves no minimax bound for Poisson counts; "
            "pass Gaussian(sigma) or Laplace(scale)"
        )
    sizes = checks.problem_sizes(shape, rank, nnz, n_observed)
    _check_packings(sizes)
    d = len(sizes.shape)
    signal = math.prod(
        min(1, count / n) * amplitude * amplitude
        for count, n, amplitude in zip(sizes.nnz, sizes.shape, checks.amplitudes(a, d))
    )
    # gamma_m^2 mu^2 unknowns / m, for each unit of alpha.
    rate = math.log(2) / 4 * scale * scale * sizes.unknowns / sizes.n_observed
    # The smallest packing sets the probability. Its size overflows, so keep the logarithm.
    log_packing = min(math.prod(sizes.rank), *sizes.nnz) * math.log(2) / 8
    slack = math.sqrt(2 / log_packing)

    if alpha is None:
        # alpha (1 - 2 alpha - slack sqrt(alpha)) peaks at a root of a quadratic in sqrt(alpha).
        # Once the signal is the smaller term, a larger alpha only lowers the probability.
        alpha = min(((math.sqrt(2.25 * slack**2 + 16) - 1.5 * slack) / 8) ** 2, 1 / 8)
        if alpha * rate > signal:
            alpha = signal / rate
    elif not 0 < (alpha := checks.scalar("alpha", alpha)) < 1 / 8:
        raise ValueError(f"alpha is {alpha:g}; pass a number in (0, 1/8), or leave it out")

    probability = (1 - 2 * alpha - slack * math.sqrt(alpha)) / (1 + math.exp(-log_packing / 2))
    return checks.finite(probability * min(alpha * rate, signal) / (2 ** (d + 5) * (d + 1)))


def _check_packings(sizes: Sizes) -> None:
    """Refuse sizes for which the proof's packing sets do not exist."""
    core = math.prod(sizes.rank)
    if min(core, *sizes.nnz) < 8:
        raise ValueError(
            f"the core has {core} entries and the sparsest factor {min(sizes.nnz):g} nonzeros, "
            "but the Varshamov-Gilbert bound needs 8 of each; raise rank or nnz"
        )
    for mode, (n, r, count) in enumerate(zip(sizes.shape, sizes.rank, sizes.nnz)):
        most = n * min(r, core // r)
        if not r <= count <= most:
            raise ValueError(
                f"nnz is {count:g} in mode {mode}, where the minimax bound has no packing set; "
                f"pass a count from the mode's rank, {r}, to {most}"
            )
