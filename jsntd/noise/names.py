"""The names by which the built-in likelihoods are asked for and saved."""

import jax

from jsntd.noise.base import Noise
from jsntd.noise.bernoulli import Bernoulli
from jsntd.noise.gamma import Gamma
from jsntd.noise.gaussian import Gaussian
from jsntd.noise.laplace import Laplace
from jsntd.noise.negative_binomial import NegativeBinomial
from jsntd.noise.poisson import Poisson

NAMED: dict[str, type[Noise]] = {
    "gaussian": Gaussian,
    "laplace": Laplace,
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
}


def check_noise(noise: str | Noise) -> Noise:
    """The noise model that a name or an instance stands for."""
    if isinstance(noise, str):
        if noise.lower() not in NAMED:
            raise ValueError(
                f"unknown noise {noise!r}; use one of {', '.join(map(repr, NAMED))}, "
                "'auto', or an instance"
            )
        return NAMED[noise.lower()]()
    if isinstance(noise, type):
        raise ValueError(f"noise is a class; pass an instance, such as {noise.__name__}()")
    if not hasattr(noise, "prox") or jax.tree_util.all_leaves([noise]):
        raise ValueError(
            f"noise {noise!r} is not a noise model; use a name, or decorate its class with "
            "@jsntd.register_noise"
        )
    return noise
