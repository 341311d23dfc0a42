"""What the comparison methods return."""

from dataclasses import dataclass

import numpy as np

from jsntd.admm.state import History, Status
from jsntd.fitting.decomposition import Finished
from jsntd.noise import Noise


@dataclass(frozen=True, eq=False, repr=False)
class TwoFactors(Finished):
    """A tensor as a product of two nonnegative factors. The other fields are those of `Result`.

    Attributes:
        dense: the left factor. Each component's largest entry is 1, unless it is all zero.
        sparse: the right factor, whose nonzeros cost `sparsity` nats each.
        shape: that of the data.
    """

    dense: np.ndarray
    sparse: np.ndarray
    shape: tuple[int, ...]
    status: Status
    history: History
    noise: Noise
    sparsity: float
    ridge: float
    held_out_loss: float | None

    @property
    def rank(self) -> int:
        return len(self.sparse)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={self.shape}, rank={self.rank}, "
            f"{np.mean(self.sparse == 0):.0%} zeros in the sparse factor, "
            f"{self._ending()})"
        )


class MatrixResult(TwoFactors):
    """`dense @ sparse` is the transposed first unfolding: (n2 ... nd, rank) times (rank, n1)."""

    def reconstruct(self) -> np.ndarray:
        """The whole estimate, in the shape of the data."""
        return (self.sparse.T @ self.dense.T).reshape(self.shape)


class TProductResult(TwoFactors):
    """The t-product of `dense`, (n1, rank, n3), and `sparse`, (rank, n2, n3)."""

    def reconstruct(self) -> np.ndarray:
        """The whole estimate."""
        left, right = (np.moveaxis(np.fft.rfft(a), 2, 0) for a in (self.dense, self.sparse))
        product = np.fft.irfft(np.moveaxis(left @ right, 0, 2), self.dense.shape[2])
        return product.clip(0)  # the transform's rounding can take a zero below zero
