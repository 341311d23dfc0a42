"""`complete` and `Completion.fill` as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np

from jsntd.completion.axes import Axes
from jsntd.completion.complete import complete
from jsntd.completion.containers import opened
from jsntd.completion.gross import gross_errors
from jsntd.completion.inputs import read_dense
from jsntd.completion.later.memory import Memory, rows_are_apart
from jsntd.completion.later.rows import RowModel
from jsntd.completion.protocol import Data
from jsntd.extras import require
from jsntd.fitting import options

base, validation = (require(f"sklearn.{name}", "sklearn") for name in ("base", "utils.validation"))

_LEVEL = 0.9  # of intervals that nothing here returns


class Imputer(base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator):  # type: ignore[name-defined]
    """Fills the NaN in a table: each row alone, by regression on the rest of it.

    A column that had no reading in `fit` is filled with 0.

    Args:
        ordered: whether rows follow each other, as in time, so that neighbours count too.
            `transform(new)` then gives `complete(X).fill(new).values`. With "auto" they do if the
            index holds times, or neighbours are more alike than chance makes them.
        random_state: an integer or a `RandomState`, for the readings that are held out.
    """

    memory_: Memory | RowModel

    def __init__(self, *, ordered: bool | str = False, random_state: Any = 0) -> None:
        self.ordered = ordered
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _table(self, X: Any, *, reset: bool) -> Any:
        """The checked numbers, under the index if that holds times."""
        floats = [np.float64, np.float32]
        values = validation.validate_data(
            self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan"
        )
        index = getattr(X, "index", None)
        if getattr(getattr(index, "dtype", None), "kind", "") not in ("M", "m"):
            return values
        return require("pandas", "io").DataFrame(values, index)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the table `X`. `y` is not used."""
        if self.ordered not in ("auto", True, False):
            raise ValueError(f"ordered is {self.ordered!r}; give True, False or 'auto'")
        table, seed = self._table(X, reset=True), self.random_state or 0
        seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
        source, seed = opened(table).source, int(options.seed_bits(seed))
        readings = read_dense(source, {"rank": "auto", "mask": None, "weights": None})[0]
        data, self.empty_ = (
            Data(readings.values, readings.observed, ~readings.observed, None),
            ~readings.observed.any(0),
        )
        if not self.ordered or (self.ordered == "auto" and rows_are_apart(source, data, 0)):
            # Rows in no order need nothing that `complete` compiles.
            gross = gross_errors(*data[:2], Axes(0, 1), ordered=False)
            data = data._replace(observed=data.observed & ~gross)
            self.memory_ = RowModel.of(data, 0, np.inf, _LEVEL, seed)
            return self
        kept = complete(table, where=~self.empty_, seed=seed, progress=False)._own()
        kept.memory.continuation(0, ordered=True)
        self.memory_ = kept.memory
        return self

    def transform(self, X: Any) -> np.ndarray:
        """`X` with its gaps filled. Nothing is learned from it."""
        validation.check_is_fitted(self)
        values = np.array(table := self._table(X, reset=False))
        if not (gaps := np.isnan(values)).any():
            return values
        if isinstance(self.memory_, RowModel):
            fills = self.memory_.fill(Data(np.nan_to_num(values), ~gaps, gaps, None), None)[
                0
            ].tensors[0]
        else:
            later = self.memory_.fill(table, 0, None, None)
            fills = later.container.plain(later.filled.tensors[0])
        return np.where(gaps, np.where(self.empty_, 0, fills), values)
