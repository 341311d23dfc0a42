import numpy as np
import pytest

import jsntd
from experiments.scores import floor, support_f1
from tests.cases import draw, product


@pytest.mark.parametrize("noise", [jsntd.Gaussian(0.3), jsntd.Poisson()])
def test_the_floor_matches_a_finite_difference_fisher_matrix(noise):
    case = draw(2, (20, 18, 16))  # long enough that no column's support lies within another's
    blocks, columns = [case.core, *case.factors], []
    for block in blocks:
        for at in map(tuple, np.argwhere(block)):
            block[at] += 1  # the tensor is linear in each entry
            columns.append((product(blocks[0], blocks[1:]) - case.truth)[case.truth > 0])
            block[at] -= 1
    slopes, rates = np.array(columns).T, case.truth[case.truth > 0]
    variance = rates[:, None] if isinstance(noise, jsntd.Poisson) else 0.09
    covariance = np.linalg.pinv(0.4 * slopes.T @ (slopes / variance), 1e-10)
    wanted = np.sqrt(np.trace(slopes @ covariance @ slopes.T)) / np.linalg.norm(case.truth)
    assert floor(case.core, case.factors, noise, 0.4) == pytest.approx(wanted, rel=1e-6)


def test_support_f1_pairs_the_columns():
    true = np.array([[1.0, 0], [1, 0], [0, 1], [0, 1]])
    found = np.array([[0.0, 5], [0, 5], [2, 1], [0, 0]])
    assert support_f1([found], [true]) == 2 * 3 / (4 + 4)
