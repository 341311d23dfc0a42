"""What the solver needs to know of a likelihood, all of which follows from four facts about it."""

import math
from typing import NamedTuple


class Support(NamedTuple):
    """The least and the greatest mean, and whether the readings are whole numbers."""

    low: float = -math.inf
    high: float = math.inf
    whole: bool = False


class Traits:
    """The facts, and their consequences.

    Attributes:
        parameter: the field that may be left None to have it estimated, if there is one.
        exponent: the power of that field to which the loss is in proportion; 0 if there is none.
        support: of the mean.
        degree: the power of a small residual with which the loss grows; None if it is not known.
    """

    parameter: str | None = None
    exponent: int = 0
    support: Support = Support()
    degree: int | None = None

    @property
    def discrete(self) -> bool:
        return self.support.whole

    @property
    def pole(self) -> bool:
        """Whether the loss is infinite at a mean of zero."""
        return self.support.low == 0

    @property
    def rescales(self) -> bool:
        """Whether the data may be divided by their size. A chance has no unit."""
        return self.support.high == math.inf

    @property
    def multiplier(self) -> bool:
        """Whether the loss is split off by its prox, for want of a closed form."""
        return self.degree is None

    @property
    def uneven(self) -> bool:
        """Whether a fit can tell how slices differ in noise."""
        return self.rescales and not self.multiplier

    @property
    def robust(self) -> bool:
        """Whether the loss may bear gross errors, so that the start must too."""
        return self.degree != 2

    @property
    def kinked(self) -> bool:
        return self.degree == 1

    @property
    def least_squares(self) -> bool:
        return self.degree == 2 and not self.pole

    @property
    def keeps_total(self) -> bool:
        """Whether the likeliest fit has the data's sum, as for counts with no further parameter."""
        return self.discrete and self.parameter is None
