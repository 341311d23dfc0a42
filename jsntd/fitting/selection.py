"""The evidence for a chosen rank."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class RankSelection:
    """What `select_rank` returns.

    Attributes:
        rank: the chosen rank.
        ranks: the ranks tried, from the highest down.
        scores: the held-out loss of each, divided by the least of them.
        errors: the standard error of each score's difference from the best one before it; for CP,
            from the closest fit of a lower rank.
        gains: for CP, what each rank's last component gains, over the most that noise would give.
        reaches: for CP, the share by which that component changes the slices where it acts.
    """

    rank: tuple[int, ...]
    ranks: tuple[tuple[int, ...], ...]
    scores: np.ndarray
    errors: np.ndarray
    gains: np.ndarray | None = None
    reaches: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"RankSelection(rank={self.rank}, of {len(self.ranks)} tried)"
