"""Noise models: pytrees that pair a loss with its proximal map."""

from jsntd.noise.base import Noise, register_noise
from jsntd.noise.gaussian import Gaussian
from jsntd.noise.laplace import Laplace
from jsntd.noise.poisson import Poisson

NAMED: dict[str, type[Gaussian | Laplace | Poisson]] = {
    "gaussian": Gaussian,
    "laplace": Laplace,
    "poisson": Poisson,
}

__all__ = ["NAMED", "Gaussian", "Laplace", "Noise", "Poisson", "register_noise"]
