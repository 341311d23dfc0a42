"""`Paper` against a plain transcription of the paper's equations."""

import jax
import numpy as np
import pytest

import jsntd
from tests.cases import SMALL_RANK, distance, draw, error, kron, product

BETAS, RHO, ALPHA, LAMBDA = (30.0, 20.0, 10.0), 2.0, 3.0, 0.02
TOP, CORE_TOP, FACTOR_TOP = 0.8, 1.0, 0.5
PROXES = {
    "gaussian": lambda h, y, b: (y + 0.01 * b * h) / (1 + 0.01 * b),
    "laplace": lambda h, y, b: y + np.sign(h - y) * np.maximum(np.abs(h - y) - 1 / (0.1 * b), 0),
    "poisson": lambda h, y, b: (b * h - 1 + np.sqrt((b * h - 1) ** 2 + 4 * b * y)) / (2 * b),
}
NOISES = {
    "gaussian": jsntd.Gaussian(0.1),
    "laplace": jsntd.Laplace(0.1),
    "poisson": jsntd.Poisson(),
}


def unfolded(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def transcription(data, noise, as_printed, steps):
    seen, y = ~np.isnan(data), np.nan_to_num(data)
    b1, b2, b3 = BETAS
    C, A = y, []
    for i, r in enumerate(SMALL_RANK):
        U = np.linalg.svd(unfolded(C, i))[0][:, :r]
        A.append(U * np.sign(U.sum(0)))
        C = np.moveaxis(np.tensordot(A[i].T, C, (1, i)), 0, i)
    X, Z, T1, T2, B, T3 = y, y, y, y, C, 0 * C
    H, S, M, N = list(A), list(A), list(A), list(A)
    changes = []
    for _ in range(steps):
        before, h = X, (b1 * product(C, A) - T1 + b2 * Z - T2) / (b1 + b2)
        X = np.where(seen, PROXES[noise](h, y, b1 + b2), h)
        K = kron(A)
        q = K.T @ (b1 * X + T1).ravel() + (b3 * B - T3).ravel()
        system = b1 * K.T @ K + (b2 if as_printed else b3) * np.eye(C.size)
        C = np.linalg.solve(system, q).reshape(C.shape)
        for i in range(3):
            R = unfolded(C, i) @ kron(A[:i] + A[i + 1 :]).T
            right, shift = unfolded(b1 * X + T1, i) @ R.T + RHO * H[i] - M[i], RHO
            if not as_printed:
                right, shift = right + ALPHA * S[i] - N[i], RHO + ALPHA
            A[i] = right @ np.linalg.inv(b1 * R @ R.T + shift * np.eye(len(R)))
        Z, B = np.clip(X + T2 / b2, 0, TOP), np.clip(C + T3 / b3, 0, CORE_TOP)
        for i in range(3):
            v = A[i] + M[i] / RHO
            H[i] = np.where(np.abs(v) > np.sqrt(2 * LAMBDA / RHO), v, 0)
            S[i] = np.clip(A[i] + N[i] / ALPHA, 0, FACTOR_TOP)
            M[i], N[i] = M[i] + RHO * (A[i] - H[i]), N[i] + ALPHA * (A[i] - S[i])
        T1, T2, T3 = T1 + b1 * (X - product(C, A)), T2 + b2 * (X - Z), T3 + b3 * (C - B)
        changes.append(distance(X, before))
    return (C, A, X, Z, B, H, S, T1, T2, T3, M, N), changes


@pytest.mark.parametrize(
    ("noise", "as_printed"),
    [("gaussian", False), ("gaussian", True), ("laplace", False), ("poisson", False)],
)
def test_every_variable_follows_the_equations(noise, as_printed):
    y = draw(noise=noise, level=0.5 if noise == "poisson" else 0.1).y
    wanted, changes = transcription(y, noise, as_printed, 6)
    with jax.enable_x64():
        problem = jsntd.make_problem(
            y,
            SMALL_RANK,
            noise=NOISES[noise],
            sparsity=LAMBDA,
            bounds=jsntd.Bounds(TOP, CORE_TOP, FACTOR_TOP),
            method=jsntd.Paper(BETAS, RHO, ALPHA, as_printed),
        )
        state = problem.method.first_state(problem, np.uint32(0))
        for _ in range(6):
            state = jsntd.admm_step(problem, state)
        found = jax.tree.leaves(jax.device_get((state.core, state.factors, state.inner)))
        np.testing.assert_allclose(state.history.change[:6], changes, rtol=1e-8)
    assert any((copy == 0).any() for copy in wanted[5])
    for mine, theirs in zip(found, jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-8)


def test_fit_returns_the_iterates_and_says_how_infeasible_they_are():
    case = draw(level=0.05)
    with pytest.warns(jsntd.ConvergenceWarning) as caught:
        result = jsntd.fit(case.y, 2, method=jsntd.Paper(250, 0.1, 0.1))
    assert any("not feasible" in str(warning.message) for warning in caught)
    assert result.infeasibility > 0.01
    assert min(a.min() for a in result.factors) < 0
    assert result.n_iter <= 300
    assert result.noise.sigma == pytest.approx(0.05, rel=0.2)
    assert error(result, case) < 0.3


def test_the_stopping_rule_is_the_relative_change():
    with pytest.warns(jsntd.ConvergenceWarning, match="not feasible"):
        result = jsntd.fit(draw().y, 2, method=jsntd.Paper(), sparsity=0, tol=0.05)
    assert result.converged
    assert result.history.change[-1] <= 0.05 < result.history.change[2:-1].min()


@pytest.mark.parametrize("method", [jsntd.Paper(0), jsntd.Paper(rho=-1), jsntd.Paper((1, 2))])
def test_penalties_are_checked(method):
    with pytest.raises(ValueError, match=r"(beta|rho) must be"):
        jsntd.fit(draw().y, 2, method=method)
