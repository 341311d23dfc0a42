"""The paper's claims, each judged on the mean errors of the rows."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from experiments.paper.figures import NOISES
from experiments.paper.folder import Curve, Results

_TUCKER = ("default", "admm", "paper")
_SLOPE_SLACK = 0.25  # about the claimed slope of -1
_CONSTANT_SLACK = 1.25  # a factor between the synthetic figures, whose unknowns differ by 1.6

Check = tuple[str, bool]


class Verdict(NamedTuple):
    """A claim holds only if every comparison does."""

    claim: str
    figure: str
    subject: str
    verdict: str
    evidence: str


def _judge(
    claim: str, figure: object, subject: str, checks: Sequence[Check], show: bool = False
) -> Iterator[Verdict]:
    if not checks:
        return
    failed = [where for where, held in checks if not held]
    evidence = f"{len(checks) - len(failed)} of {len(checks)}"
    if show:
        evidence += ": " + ", ".join(where for where, _ in checks)
    elif 0 < len(failed) < len(checks):
        evidence += "; not at " + ", ".join(failed)
    yield Verdict(claim, str(figure), subject, "failed" if failed else "held", evidence)


def _below(noise: str, low: Curve, high: Curve) -> list[Check]:
    return [(f"{noise} {ratio:g}", low[ratio] < high[ratio]) for ratio in low if ratio in high]


def _falls(results: Results) -> Iterator[Verdict]:
    for method in results.figure.methods:
        checks = [
            (f"{noise} {ratio:g}", after < before)
            for noise in NOISES
            for (_, before), (ratio, after) in pairwise(results.curve(method, noise).items())
        ]
        yield from _judge("Error falls as sampling rises", results.figure.number, method, checks)


def _orderings(results: Results) -> Iterator[Verdict]:
    pairs = [("Tucker beats SNTFTP", method, "tproduct") for method in _TUCKER]
    pairs += [("Tucker beats the matrix method", method, "matrix") for method in _TUCKER]
    for claim, winner, loser in (*pairs, ("SNTFTP beats the matrix method", "tproduct", "matrix")):
        checks = [
            check
            for noise in NOISES
            for check in _below(noise, *results.paired(winner, loser, noise))
        ]
        yield from _judge(claim, results.figure.number, winner, checks)


def _bounds(results: Results) -> Iterator[Verdict]:
    number, claim = results.figure.number, "Errors lie under the bounds"
    valid = [noise for noise in NOISES if results.bound_applies(noise)]
    for method in results.figure.methods:
        model = "tucker" if method in _TUCKER else "matrix"
        curves = [(n, results.curve(method, n, "mse"), results.bound(model, n)) for n in valid]
        yield from _judge(claim, number, method, [c for one in curves for c in _below(*one)])
    if "poisson" not in valid:
        reason = "the theorem needs positive rates, and these tensors have zeros"
        yield Verdict(claim, str(number), "Poisson noise", "no bound applies", reason)
    curves = [(n, results.bound("tucker", n), results.bound("matrix", n)) for n in valid]
    checks = [check for one in curves for check in _below(*one)]
    yield from _judge("The Tucker bound is below the matrix bound", number, "theory", checks)


def _in_observations(results: Results) -> Iterator[Verdict]:
    claim = f"MSE scales as 1 / observations (log-log slope within {_SLOPE_SLACK} of -1)"
    for method in _TUCKER:
        checks = []
        for noise in NOISES:
            if len(mse := results.curve(method, noise, "mse")) > 1:
                counts = results.curve(method, noise, "n_observed")
                slope = np.polyfit(np.log([*counts.values()]), np.log([*mse.values()]), 1)[0]
                checks.append((f"{noise} {slope:.2f}", abs(slope + 1) <= _SLOPE_SLACK))
        yield from _judge(claim, results.figure.number, method, checks, show=True)


def _constant(results: Results, method: str, noise: str) -> float | None:
    """MSE times observations over unknowns, in units of the squared noise scale."""
    mse, counts = (results.curve(method, noise, name) for name in ("mse", "n_observed"))
    unknowns = math.prod(results.figure.rank) + sum(results.figure.nonzeros)
    (scale,) = vars(results.figure.noise(noise)).values()
    each = [mse[ratio] * counts[ratio] / unknowns / scale**2 for ratio in mse]
    return float(np.mean(each)) if each else None


def _in_unknowns(first: Results, second: Results) -> Iterator[Verdict]:
    """Poisson noise is left out: its variance differs between the two figures' tensors."""
    claim = (
        "MSE scales as unknowns / observations (its multiple of that times the squared noise "
        f"scale agrees between figures within a factor of {_CONSTANT_SLACK:g})"
    )
    for method in _TUCKER:
        checks = []
        for noise in ("gaussian", "laplace"):
            a, b = _constant(first, method, noise), _constant(second, method, noise)
            if a and b:
                checks.append(
                    (f"{noise} {a:.3g} and {b:.3g}", max(a / b, b / a) <= _CONSTANT_SLACK)
                )
        yield from _judge(claim, "1, 2", method, checks, show=True)


def verdicts(study: Sequence[Results]) -> list[Verdict]:
    """Every claim that the rows bear on, grouped by claim."""
    synthetic = [results for results in study if results.figure.source is None]
    found = [verdict for results in study for verdict in (*_falls(results), *_orderings(results))]
    found += [verdict for results in study if results.bounds for verdict in _bounds(results)]
    found += [verdict for results in synthetic for verdict in _in_observations(results)]
    if len(synthetic) == 2:
        found += _in_unknowns(*synthetic)
    order = list(dict.fromkeys(verdict.claim for verdict in found))
    return sorted(found, key=lambda verdict: order.index(verdict.claim))
