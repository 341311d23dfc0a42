import importlib

import numpy as np
import pytest

import jsntd
from experiments.field.peers import main_effects
from jsntd.admm.state import History
from jsntd.data.inputs import as_labelled
from jsntd.fitting.likelihood import Fitted
from jsntd.fitting.result import label_fields
from tests.cases import product


def imputed_svd(y, rank):
    """A Tucker model by truncated SVDs of the unfoldings, with the gaps refilled each time."""
    gaps = np.isnan(y)
    filled = np.where(gaps, main_effects(y), y)
    for _ in range(30):
        unfolded = (np.moveaxis(filled, k, 0).reshape(n, -1) for k, n in enumerate(y.shape))
        factors = [np.linalg.eigh(rows @ rows.T)[1][:, -rank:] for rows in unfolded]
        core = product(filled, [factor.T for factor in factors])
        filled = np.where(gaps, product(core, factors), y)
    return core, tuple(factors)


@pytest.fixture
def stand_in(monkeypatch):
    """Puts a NumPy model under `complete`, so that its own part is tested and no fit compiles.

    The function sets the modes along which whole fibres are held out.
    """
    whole = []

    def fit_and_hold_out(data, rank, *, noise, **_):
        source = as_labelled(data)
        y = np.array(source, float)
        lots = [1 if mode in whole else n for mode, n in enumerate(y.shape)]
        held = ~np.isnan(y) & (np.random.default_rng(100).random(lots) < 0.1)
        noise = jsntd.Poisson() if noise == "poisson" else jsntd.Gaussian(1.0)
        rest = jsntd.Status.CONVERGED, History([], [], []), noise, (0,) * y.ndim, 0
        final, trained = (
            jsntd.Result(
                *imputed_svd(seen, 2 if rank == "auto" else rank), *rest, **label_fields(source)
            )
            for seen in (y, np.where(held, np.nan, y))
        )
        listed = isinstance(source.data, jsntd.Entries)
        return Fitted(final, held[tuple(source.data.indices.T)] if listed else held, trained)

    module = importlib.import_module("jsntd.completion.complete")
    monkeypatch.setattr(module, "fit_and_hold_out", fit_and_hold_out)
    return whole.extend
