"""The arguments that the functions which fit share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeAlias

from jax.typing import ArrayLike

from jsntd.admm.default import Default
from jsntd.admm.problem import Method
from jsntd.data.labelled import Labelled
from jsntd.fitting import options
from jsntd.fitting.given import Given, block_key, given_blocks
from jsntd.noise import Noise, check_noise, likelihood
from jsntd.noise.stated import check_limits, entry_arrays, with_arrays

Rank: TypeAlias = int | Sequence[int] | str
Setting: TypeAlias = ArrayLike | Sequence[float] | str


@dataclass(frozen=True, kw_only=True)
class Model:
    """As the user gave them.

    Attributes:
        for_prediction: whether only the estimate is wanted, so that the basis does not matter.
        given: the blocks of `init` and `fixed`; see `in_terms_of`.
    """

    rank: Rank
    core: str = "full"
    constraints: Any = None
    weights: ArrayLike | None = None
    noise: str | Noise = "gaussian"
    censored: Any = None
    sparsity: Setting = "auto"
    penalty: str = "l0"
    core_sparsity: ArrayLike | None = None
    smooth: options.Smooth = "auto"
    ridge: Setting = "auto"
    bounds: options.AnyBounds = None
    init: Any = None
    fixed: options.Held = None
    method: Method | None = None
    max_iter: int | None = None
    tol: ArrayLike | None = None
    for_prediction: bool = False
    given: Given = field(default_factory=lambda: Given({}, {}))

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """The model among a function's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def in_terms_of(self, source: Labelled) -> Self:
        """With numbers for the names of modes, and what has labels in the data's own order."""
        constraints, order = self.constraints, len(source.shape)
        if isinstance(constraints, Mapping):
            keys = (block_key(key, order, source.dims, "constraints") for key in constraints)
            constraints = dict(zip(keys, constraints.values()))
        return replace(
            self,
            constraints=constraints,
            smooth=options.named_modes(self.smooth, source.dims),
            given=given_blocks(self.init, self.fixed, source),
        )

    def with_arrays(self, change: Callable[[Any, str], Any]) -> Self:
        """After a change of each array of the noise model and the limits, given with its name."""
        noise = self.noise if isinstance(self.noise, str) else check_noise(self.noise)
        noise, censored = with_arrays(noise, check_limits(self.censored), change)
        return replace(self, noise=noise, censored=censored)

    @functools.cached_property
    def likelihood(self) -> Noise:
        return likelihood(check_noise(self.noise), self.censored)

    @functools.cached_property
    def arrays(self) -> dict[str, Any]:
        """Those of the likelihood that have a number for each reading."""
        return entry_arrays(check_noise(self.noise), self.censored)

    @property
    def updates(self) -> Method:
        if self.method is not None and not isinstance(self.method, Method):
            raise ValueError(
                f"method is {self.method!r}; leave it out, or pass jsntd.Paper(...) or jsntd.ADMM()"
            )
        return Default() if self.method is None else self.method
