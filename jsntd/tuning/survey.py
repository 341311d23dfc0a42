"""What the data alone say of their slices: a baseline, sizes, and which are neighbours."""

from dataclasses import replace

from jax import Array

from jsntd import xp
from jsntd.admm.first import plain_slices
from jsntd.admm.problem import Problem
from jsntd.priors.slices import Slices
from jsntd.tensor import divide
from jsntd.tuning.ample import sampled
from jsntd.tuning.effects import product_effects, upper_quartile, weighted_modes

# Means this many standard deviations above zero, in the middle slice or in any, are a baseline.
_COMMON, _SINGLE = 8.0, 30.0
_OTHER_UNITS = 8.0  # times a typical slice: more than sparse factors alone make one
_FEWEST = 20  # observations, for a slice's spread to be believed
_NOTHING = 1e-15  # of the mean size: a zero, or the edge of a loss that is not finite there
_MARGIN = 2.0  # lower semi-deviations under the mean, where a baseline starts: near the least value
ROBUST_POWER = 0.2  # means of so low a power hardly feel gross errors


def _baseline(problem: Problem, counts: Array) -> tuple[Array, Array]:
    """The carrying mode, which is the one whose slices vary least, and a first baseline."""
    data, eps = problem.data, xp.finfo(counts.dtype).eps
    enough, centres = counts >= _FEWEST, (0, problem.mean)
    # Each slice's moments are taken about the nearer centre, where they cancel less.
    about = [
        [divide(data.by_slice((data.values - c) ** k), counts) for k in (1, 2)] for c in centres
    ]
    nearer = about[1][1] < about[0][1]
    means, squares = (xp.where(nearer, b, a) for a, b in zip(*about))
    variance = xp.maximum(squares - means**2, 16 * eps * squares + eps**4)
    means, total = means + xp.where(nearer, problem.mean, 0), counts[0].sum()
    penalty = xp.sum(counts > 0, 1, dtype=counts.dtype) * xp.log(total.clip(2))
    deviance = xp.sum(counts * xp.log(xp.where(enough, variance, problem.mean_square + eps)), 1)
    carrier = (xp.arange(len(counts)) == xp.argmin(deviance + penalty))[:, None]

    def look() -> tuple[Array, Array]:
        own = xp.where(carrier, means, 0)
        below = (data.spread(own, xp.add) - data.values).clip(0)
        depth = xp.sqrt(divide(2 * data.by_slice(below**2), counts))
        varies = enough & carrier & (depth > 4 * eps * means)
        found = _high(problem, divide(means, depth), varies).any()
        return carrier & found, xp.where(carrier & found, (means - _MARGIN * depth).clip(0), 0)

    room = xp.all((problem.ranks > 1) | (data.true_lengths() == 1))
    likely = _high(problem, means * xp.rsqrt(variance), enough & carrier).any() & room
    return xp.cond(likely, look, lambda: (xp.zeros_like(carrier), 0 * means))


def _high(problem: Problem, ratios: Array, among: Array) -> Array:
    """Under a likelihood of which more is stored, a single flat slice may just be at its limit."""
    common, single = (xp.sum(among & (ratios > least), 1) for least in (_COMMON, _SINGLE))
    return (2 * common > among.sum(1)) | ((single > 0) & (not problem.data.fields))


def _neighbours(seen: Array) -> Array:
    own = xp.broadcast_to(xp.arange(seen.shape[1], dtype=xp.int32)[None], seen.shape)
    last = seen.shape[1]
    before = xp.running_max(xp.where(seen, own, -1), 1)
    after = -xp.running_max(-xp.where(seen, own, last)[:, ::-1], 1)[:, ::-1]
    before = xp.pad(before[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    after = xp.pad(after[:, 1:], ((0, 0), (0, 1)), constant_values=last)
    both = xp.stack([before, after])
    return xp.where(seen[None] & (both >= 0) & (both < last), both, own[None])


def _among_zeros(problem: Problem, slices: Slices) -> Slices:
    """With every entry observed, the slices' totals are their levels."""
    data = problem.data
    totals = data.by_slice(xp.abs(data.values)) + problem.quantum / problem.unit / 2
    totals = xp.where(data.inside(), totals, 0)
    levels = (
        totals / totals.sum(1, keepdims=True) * data.true_lengths().astype(totals.dtype)[:, None]
    )
    typical = upper_quartile(levels, data.inside())
    levels = xp.where(data.inside(), levels / typical, 1)
    return slices._replace(level=slices.level * typical.prod(), levels=levels)


def _with_floors(problem: Problem, slices: Slices) -> Slices:
    """Floors follow the slices' levels. Counts show those only roughly, so there only the sizes."""
    floors, level = slices.levels, slices.level
    if problem.noise.discrete:
        floors, inside = slices.sizes, problem.data.inside()
        means = xp.where(inside, slices.levels / floors, 0).sum(1) / inside.sum(
            1, dtype=level.dtype
        )
        level *= means.prod()
    return slices._replace(floors=xp.updated(floors, 0, floors[0] * level))


def survey(problem: Problem) -> Slices:
    """The slices as a fit first takes them. A variable's noise starts in its own units."""
    slices, problem = plain_slices(problem), sampled(problem)
    data, noise = problem.data, problem.noise
    if data.zero_weight is not None:
        return _with_floors(problem, _among_zeros(problem, slices)) if noise.discrete else slices
    counts = data.by_slice(xp.ones_like(data.values))
    if problem.baseline:
        carrier, baseline = _baseline(problem, counts)
        slices = slices._replace(carrier=carrier, baseline=baseline)
    sizes = xp.abs(data.values - data.spread(slices.baseline, xp.add))
    power, cushion = ROBUST_POWER if noise.robust else 1.0, 0 * problem.unit
    if noise.discrete:
        cushion = problem.quantum / problem.unit
    else:  # zeros say nothing of a slice's units
        data = replace(data, observed=data.observed & (sizes > _NOTHING))
    level, levels = product_effects(data, sizes**power, cushion)
    typical = upper_quartile(levels, counts > 0)
    level = (level * typical.prod()) ** (1 / power)
    slices = slices._replace(
        level=level,
        magnitude=xp.minimum(level, 1),
        levels=xp.where(counts > 0, levels / typical, 1) ** (1 / power),
        neighbours=_neighbours(counts > 0),
    )
    if noise.pole:  # its own variance already grows with the size
        return _with_floors(problem, slices)
    largest, least = slices.levels.max(1, keepdims=True), slices.levels.min(1, keepdims=True)
    # Slices can be far smaller than the rest by being empty, but not if they have a baseline.
    variables = (largest > _OTHER_UNITS) | (slices.carrier & (least < _OTHER_UNITS**-2))
    units = xp.where(variables, slices.levels, 1)
    variances = xp.where(weighted_modes(problem.data), 1, units**2)
    return _with_floors(problem, slices._replace(units=units, variances=variances))
