"""Joint draws of the field's errors: those of kriging a draw of the field with the same gaps."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jsntd.completion.devices import Devices
from jsntd.completion.field import kriging, spectrum
from jsntd.completion.field.grid import Grid, from_grid


def _errors(
    grid: Grid, system: kriging.System, gaps: kriging.Evidence, rule: kriging.Rule, seed: Array
) -> Array:
    white, extra = jax.random.normal(jax.random.key(seed), (2, *grid.shape), np.float32)
    drawn = gaps._replace(values=spectrum.reading_of(system, gaps.softness, white, extra))
    return from_grid(grid, kriging.solve(system, drawn, spectrum.unsolved(drawn), rule)[0])


@dataclass(frozen=True)
class FieldErrors:
    """Follows `draws.Errors`."""

    devices: Devices
    grid: Grid
    system: kriging.System
    gaps: kriging.Evidence
    rule: kriging.Rule

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        arguments = self.grid, self.system, self.gaps, self.rule, rng.integers(2**32, dtype="u4")
        return self.devices.get(self.devices.run(_errors, *arguments))
