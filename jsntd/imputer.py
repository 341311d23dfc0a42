"""`complete` and `Completion.fill` as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np

from jsntd.completion.complete import complete
from jsntd.completion.containers import opened
from jsntd.completion.inputs import usable_readings
from jsntd.completion.later.memory import Memory, rows_are_apart
from jsntd.completion.later.rows import MOST_COLUMNS, RowModel
from jsntd.completion.protocol import Data
from jsntd.extras import require
from jsntd.fitting import options

base, validation = (require(f"sklearn.{name}", "sklearn") for name in ("base", "utils.validation"))

_LEVEL = 0.9  # of intervals that nothing here returns


class Imputer(base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator):  # type: ignore[name-defined]
    """Fills the NaN in a table: `transform(new)` gives `complete(X).fill(new).values`.

    Args:
        ordered: whether rows follow each other, as in time, so that neighbours count. With "auto"
            they do if the index holds times, or neighbours are more alike than chance makes them.
            Give False if the rows are sorted by the target, which neighbours would give away.
        random_state: an integer, for the readings that are held out.
    """

    memory_: Memory | RowModel

    def __init__(self, *, ordered: bool | str = "auto", random_state: int = 0) -> None:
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
        table, seed = self._table(X, reset=True), int(options.seed_bits(self.random_state or 0))
        data, codes = usable_readings(source := opened(table).source)
        if not self.ordered and source.shape[1] > MOST_COLUMNS:
            raise ValueError(f"ordered=False takes up to {MOST_COLUMNS} columns; select fewer")
        if not self.ordered or (self.ordered == "auto" and rows_are_apart(source, data, 0)):
            # Rows in no order need nothing that `complete` compiles.
            self.memory_, self.codes_ = RowModel.of(data, 0, np.inf, _LEVEL, seed), codes
            return self
        kept = complete(table, seed=seed, progress=False)._own()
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
            seen = ~gaps & ~np.isin(values, self.codes_)
            filled = self.memory_.fill(Data(np.nan_to_num(values), seen, gaps, None), None)[0]
            return np.where(gaps, filled.tensors[0], values)
        later = self.memory_.fill(table, 0, None, None)
        return np.where(gaps, later.container.plain(later.filled.tensors[0]), values)
