"""What "nearby" means along each mode: a basis in which the residuals are uncorrelated."""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d
from scipy.optimize import nnls

LONGEST_DENSE = 512  # beyond this a cosine transform is cheaper than a matrix, and needs no pairs
_SHORTEST_ORDERED = 8  # a few channels can look ordered by chance
_CLIP = 5.0  # standard deviations; one gross error must not become a pattern
_LEAST_VARIANCE = 0.01  # of the mean; smaller eigenvalues are mostly the noise of the estimate
_LAG_PRIOR = 10.0  # uncorrelated pairs credited to each lag, so that a rare lag stays near zero
_DEPARTURES = np.logspace(-5, 0, 16)  # tried, as shares of the variance of a single draw
_PERIODOGRAM_DRAWS = 64  # averaged in each value of a long mode's spectrum


class Basis(NamedTuple):
    """The patterns of one mode.

    Attributes:
        vectors: orthonormal columns, or None for the cosines of a long mode.
        traits: (2, length): each pattern's log variance and log smoothness, centred.
        roughness: each pattern's squared differences between neighbours, times `order` squared.
        order: from 0 to 1, how much more alike neighbours are than distant slices.
    """

    vectors: np.ndarray | None
    traits: np.ndarray
    roughness: np.ndarray
    order: np.ndarray


def _basis(
    vectors: np.ndarray | None, variances: np.ndarray, differences: np.ndarray, order: float
) -> Basis:
    length = len(variances)
    order = float(np.clip(order, 0, 1)) if length >= _SHORTEST_ORDERED else 0.0
    differences = differences + (2 / length) ** 2  # keeps the constant's logarithm finite
    shares = variances.clip(0) / (variances.clip(0).mean() or 1)
    traits = np.stack([np.log(shares + _LEAST_VARIANCE), -np.log(differences) / 2])
    return Basis(
        None if vectors is None else vectors.astype(np.float32),
        (traits - traits.mean(1, keepdims=True)).astype(np.float32),
        (differences * order**2).astype(np.float32),
        np.array(order, np.float32),
    )


def _stationary(products: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The covariance as a function of the lag: a mixture of decays, and of one period's."""
    lags = np.arange(len(pairs))
    lag = np.abs(lags[:, None] - lags)
    counts = np.bincount(lag.ravel(), pairs.ravel())
    weight = np.sqrt(counts / (1 + lags))  # each octave of lags counts alike
    target = weight * np.bincount(lag.ravel(), products.ravel()) / (counts + _LAG_PRIOR)
    ranges = np.append(2.0 ** np.arange(-1, np.log2(len(lags))), np.inf)
    shapes = np.column_stack([lags == 0, np.exp(-lags[:, None] / ranges)])

    def mixture(shapes: np.ndarray) -> np.ndarray:
        return shapes @ nnls(shapes * weight[:, None], target, maxiter=100 * shapes.shape[1])[0]

    if len(lags) >= _SHORTEST_ORDERED:
        combs = lags[:, None] % np.arange(2, len(lags) // 3 + 1) == 0
        teeth = (combs * weight[:, None])[1:]
        match = (target - weight * mixture(shapes))[1:] @ teeth
        best = np.argmax(match / np.linalg.norm(teeth, axis=0).clip(np.finfo(float).eps))
        shapes = np.column_stack([shapes, shapes[:, 2:] * combs[:, [best]]])
    return mixture(shapes)[lag]


def _dense(rows: np.ndarray, present: np.ndarray, caution: float) -> Basis:
    """The eigenvectors of the pairwise covariance, shrunk towards the stationary one.

    Departures from a covariance are as large as the product of the two patterns' variances, while
    the noise of the gaps is equal for all. So each departure gets its own Wiener weight, and the
    rough patterns of a smooth mode stay as they are.
    """
    products, pairs, squares = ((a @ a.T).astype(float) for a in (rows, present, rows**2))
    stationary = _stationary(products, pairs)
    enough = np.maximum(pairs, pairs.mean() / 2 + 1)
    noise = np.mean((squares - products**2 / pairs.clip(1)).clip(0) / enough**2)
    noise += np.finfo(np.float32).eps
    variances, patterns = np.linalg.eigh(stationary)
    departure = patterns.T @ ((products - pairs * stationary) / enough) @ patterns
    single = np.outer(variances, variances).clip(0)

    def surprise(share: float) -> float:
        total = share * single + noise
        return np.sum(np.log(total) + departure**2 / total)

    prior = min(_DEPARTURES, key=surprise) * single
    kept = departure * prior / (prior + caution * noise)
    variances, turn = np.linalg.eigh(np.diag(variances) + kept)
    vectors = patterns @ turn
    same, near, far = stationary[0, [0, min(1, len(rows) - 1), len(rows) // 2]]
    order = (near - far) / (same - far) if same > far else 0.0
    return _basis(vectors, variances, np.sum(np.diff(vectors, axis=0) ** 2, 0), order)


def _long(rows: np.ndarray, present: np.ndarray) -> Basis:
    """Cosines, with the periodogram for their variances: it has a peak for each period."""
    length, fibres = rows.shape
    periodogram = np.mean(dct(rows, norm="ortho", axis=0) ** 2, 1, dtype=float)
    variances = uniform_filter1d(periodogram, -(-_PERIODOGRAM_DRAWS // fibres))
    same, near, far = (
        np.sum(rows[lag:] * rows[: length - lag], dtype=float)
        / (np.sum(present[lag:] * present[: length - lag], dtype=float) + _LAG_PRIOR)
        for lag in (0, 1, length // 2)
    )
    differences = (2 * np.sin(np.pi * np.arange(length) / (2 * length))) ** 2
    return _basis(None, variances, differences, (near - far) / (same - far) if same > far else 0.0)


def learn_bases(residual: np.ndarray, seen: np.ndarray, caution: float) -> tuple[Basis, ...]:
    """One basis per mode, from a standardised residual where it is `seen`.

    `caution` multiplies the noise against which a departure from stationarity is weighed.
    """
    present = seen.astype(np.float32)
    clipped = residual.clip(-_CLIP, _CLIP).astype(np.float32) * present
    bases = []
    for mode, length in enumerate(seen.shape):
        rows, marks = (np.moveaxis(a, mode, 0).reshape(length, -1) for a in (clipped, present))
        bases.append(_long(rows, marks) if length > LONGEST_DENSE else _dense(rows, marks, caution))
    return tuple(bases)
