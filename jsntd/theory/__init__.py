"""Error bounds for sparse nonnegative Tucker completion, in float64 on the host."""

from jsntd.theory.divergences import hellinger_affinity, kl_divergence
from jsntd.theory.lower import minimax_lower_bound
from jsntd.theory.upper import (
    grid_exponent,
    hellinger_bound,
    kl_ceiling,
    matrix_upper_bound,
    sparsity_weight,
    upper_bound,
)

__all__ = [
    "grid_exponent",
    "hellinger_affinity",
    "hellinger_bound",
    "kl_ceiling",
    "kl_divergence",
    "matrix_upper_bound",
    "minimax_lower_bound",
    "sparsity_weight",
    "upper_bound",
]
