"""Inputs on which a fit has no excuse to do worse than on their plain counterparts."""

import jax
import numpy as np
import pytest

import jsntd
from experiments.ablation import hard
from experiments.field.peers import main_effects
from tests.cases import distance, draw


def error(case, **options):
    result = jsntd.fit(case.y, case.rank, **case.options | options)
    return case.error(np.asarray(result.reconstruct(), float))


@pytest.mark.usefixtures("long_running")
def test_a_table_whose_columns_move_in_opposite_directions_is_fitted_in_any_units():
    """Three factors from some ten readings a row leave about 0.35 of the signal unknown."""
    plain, own = (
        np.mean([error(kind(np.random.default_rng(seed))) for seed in range(3)])
        for kind in (hard.table, hard.table_own_units)
    )
    assert plain < 0.45 and own < 1.25 * plain


def test_one_slice_with_a_far_larger_signal_spoils_no_other():
    assert max(error(hard.large_signal(np.random.default_rng(seed))) for seed in range(10)) < 0.01


@pytest.mark.filterwarnings("ignore:the fit predicts")
@pytest.mark.usefixtures("long_running")
def test_very_overdispersed_counts_are_never_much_worse_than_main_effects():
    for seed in range(12):
        case = hard.overdispersed(np.random.default_rng(seed))
        assert error(case) < 1.1 * case.error(main_effects(case.y)), seed


@pytest.mark.filterwarnings("ignore:the fit predicts")
@pytest.mark.usefixtures("long_running")
def test_a_table_with_a_few_gross_values_converges():
    for seed in range(3):
        case = hard.table_gross_values(np.random.default_rng(seed))
        assert jsntd.fit(case.y, case.rank).n_iter < 200


def test_a_users_heavy_tailed_likelihood_is_not_misled_by_its_start():
    """From a least-squares start, one seed had over ten times Laplace's error."""
    for seed in range(3):
        case = hard.student_t(np.random.default_rng(seed))
        assert error(case) < 1.2 * error(case, noise="laplace")


@pytest.mark.filterwarnings("ignore::jsntd.ConvergenceWarning")
def test_a_fit_runs_without_jit():
    case, options = (
        draw(shape=(16, 16), rank=(2, 2)),
        {"ridge": 0.25, "sparsity": 0.0, "max_iter": 1},
    )
    options["init"] = case.core, case.factors
    with jax.disable_jit():
        eager = jsntd.fit(case.y, 2, **options)
    assert distance(eager.reconstruct(), jsntd.fit(case.y, 2, **options).reconstruct()) < 1e-4
