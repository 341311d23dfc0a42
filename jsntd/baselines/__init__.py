"""Reimplementations of the two methods that the paper compares with.

The paper gives their models but not their algorithms, so these are not their authors' solvers.
"""

from jsntd.baselines.matrix import fit_matrix, fit_matrix_batch
from jsntd.baselines.results import MatrixResult, TProductResult
from jsntd.baselines.tproduct import fit_tproduct, fit_tproduct_batch

__all__ = [
    "MatrixResult",
    "TProductResult",
    "fit_matrix",
    "fit_matrix_batch",
    "fit_tproduct",
    "fit_tproduct_batch",
]
