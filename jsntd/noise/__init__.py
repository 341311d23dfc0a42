"""Noise models: pytrees that pair a loss with its proximal map, and answer for themselves."""

from jsntd.noise.base import Noise
from jsntd.noise.bernoulli import Bernoulli
from jsntd.noise.fit import Fit, Quadratic
from jsntd.noise.gamma import Gamma
from jsntd.noise.gaussian import Gaussian
from jsntd.noise.laplace import Laplace
from jsntd.noise.names import NAMED, check_noise
from jsntd.noise.negative_binomial import NegativeBinomial
from jsntd.noise.poisson import Poisson
from jsntd.noise.registry import register_noise
from jsntd.noise.stated import likelihood

__all__ = [
    "NAMED",
    "Bernoulli",
    "Fit",
    "Gamma",
    "Gaussian",
    "Laplace",
    "NegativeBinomial",
    "Noise",
    "Poisson",
    "Quadratic",
    "check_noise",
    "likelihood",
    "register_noise",
]
