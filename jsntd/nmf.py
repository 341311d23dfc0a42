"""`cp` of a matrix as a scikit-learn transformer."""

from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from jsntd.extras import require
from jsntd.fitting.cp import cp
from jsntd.fitting.result import Result
from jsntd.noise import Noise

base, utils = (require(f"sklearn.{name}", "sklearn") for name in ("base", "utils"))
validation = require("sklearn.utils.validation", "sklearn")


class NMF(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):  # type: ignore[name-defined]
    """Nonnegative matrix factorisation, `X ≈ W @ components_`, of data with noise and gaps.

    `X` may be sparse, and NaN marks a gap. Noise may make readings negative.

    Args:
        n_components: a number, or "auto" for the number of parts that the data show.
        noise: a likelihood or its name, such as "poisson" or "laplace", or "auto".
        sparsity, tol, max_iter: as for `fit`; None leaves its default.
        random_state: an integer or a `RandomState`. None counts as 0.

    Attributes:
        components_: (n_components, n_features), largest first, each row of length 1.
        n_components_, n_iter_: the number of components, and of steps in the final stage.
        reconstruction_err_: the Euclidean norm of the error over the observed entries.
        result_: the `Result` of `cp`.
    """

    result_: Result

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        noise: Noise | str = "gaussian",
        sparsity: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.noise = noise
        self.sparsity = sparsity
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _checked(self, X: Any, *, reset: bool) -> Any:
        floats = [np.float64, np.float32]
        return validation.validate_data(
            self, X, reset=reset, dtype=floats, accept_sparse="csr", ensure_all_finite="allow-nan"
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components of `X`. `y` is not used."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Learn the components of `X`, and give the amounts W of each in its rows."""
        X, seed = self._checked(X, reset=True), self.random_state or 0
        seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
        given = {name: getattr(self, name) for name in ("noise", "sparsity", "tol", "max_iter")}
        given = {name: own for name, own in given.items() if own is not None}
        rank: Any = X.shape[1] if self.n_components is None else self.n_components
        self.result_ = cp(X, rank, seed=seed, progress=False, **given)
        parts = self.result_.rescaled(0, norm=2)[1].astype(X.dtype)
        amounts = self._amounts(X)  # as `transform` finds them, so that later rows are alike
        self.components_, self.n_components_ = parts.T, parts.shape[1]
        self.n_iter_ = self.result_.n_iter
        self.reconstruction_err_ = _error(X, amounts.astype(float), parts.astype(float))
        return amounts

    def transform(self, X: Any) -> np.ndarray:
        """The amounts of the components in each row of `X`, from its observed entries."""
        validation.check_is_fitted(self)
        return self._amounts(self._checked(X, reset=False))

    def _amounts(self, X: Any) -> np.ndarray:
        """In the precision of `X`, as float32 rounds a row differently beside other rows."""
        model = self.result_
        matrices = tuple(matrix.astype(X.dtype) for matrix in model.matrices)
        model = replace(model, coefficients=model.weights.astype(X.dtype), matrices=matrices)
        with jax.enable_x64(bool(X.dtype == np.float64)):
            return model.transform(X) * model.weights * np.linalg.norm(matrices[1], axis=0)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The rows that the amounts `X` make."""
        validation.check_is_fitted(self)
        return utils.check_array(X, accept_sparse=True) @ self.components_


def _error(X: Any, amounts: np.ndarray, parts: np.ndarray) -> float:
    if isinstance(X, np.ndarray):
        return float(np.sqrt(np.nansum((X - amounts @ parts.T) ** 2)))
    listed = X.tocoo(copy=True)
    listed.sum_duplicates()
    fitted = sum(a[listed.row] * b[listed.col] for a, b in zip(amounts.T, parts.T))
    unlisted = np.sum((amounts.T @ amounts) * (parts.T @ parts)) - np.sum(fitted**2)
    return float(np.sqrt(np.nansum((listed.data - fitted) ** 2) + max(unlisted, 0)))
