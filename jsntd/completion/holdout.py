"""Readings to set aside, in copies of the real gaps.

The gaps are sorted into kinds: whole fibres along each mode, other runs and holes, and scattered
entries. Each kind is cut into tiles about as large as its gaps, and tiles are pasted at random
places, at their own phase of any period. Missing slices at the ends of time are copied next to
themselves.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from jsntd.completion.axes import Axes
from jsntd.tensor import along

LONE = 1  # the label of a held-out reading that is part of no larger copy
_LABELS = 2**16
_SHARE = 0.1  # of the readings: more would make the real gaps larger than they are
_MOST = 100_000  # held-out readings; more would tell nothing new
_OVERSHOOT = 1.5  # times its share may the copy of one large gap take
_CHANCE = 1e-3  # that scattered gaps form a run of the length that counts as one gap
_UNRELATED = 0.15  # the mask's autocorrelation at which a gap is taken to have ended
_TILE = 4  # times that lag is the side of a tile, so that few gaps are cut
_LONGEST_END = 0.2  # of the time that has readings
_TRACK, _THIN = 20, 0.3  # the readings of a usual track, and the least share that is at its edge
_ROUNDS, _COPIES = 8, 64  # of pasting, and of one tile in a round


def _count(marks: np.ndarray) -> int:
    return int(np.count_nonzero(marks))


def _part(mode: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (slice(None),) * mode + (slice(start, stop),)


def _scattered_share(gaps: np.ndarray, observed: np.ndarray) -> float:
    """The chance of a gap between two readings, in the mode where that is least."""
    shares = [1.0 - 1 / observed.size]
    for mode in range(gaps.ndim):
        between = observed[_part(mode, 2, None)] & observed[_part(mode, None, -2)]
        lone = _count(between & gaps[_part(mode, 1, -1)])
        shares.append((lone + 1) / (_count(between) + 2) if between.any() else 1)
    return min(shares)


def _in_runs(gaps: np.ndarray, mode: int, length: int) -> np.ndarray:
    """The gaps in runs of at least that length: a morphological opening, in doubling steps."""
    found = gaps.copy()
    steps: list[int] = []
    while (reach := 1 + sum(steps)) < length:
        steps.append(step := min(reach, length - reach))
        found[_part(mode, None, -step)] &= found[_part(mode, step, None)]
        found[_part(mode, -step, None)] = False
    for step in steps:
        found[_part(mode, step, None)] |= found[_part(mode, None, -step)]
    return found


def _kinds(gaps: np.ndarray, observed: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The gaps that chance does not explain, by kind, and the scattered rest."""
    share = _scattered_share(gaps, observed)
    length = max(2, math.ceil(1 + math.log(_CHANCE) / math.log(share))) if share > 0 else 2
    modes = [mode for mode, size in enumerate(gaps.shape) if size >= length]
    kinds, rest = [], gaps.copy()
    for mode in modes:
        kinds.append(rest & ~observed.any(mode, keepdims=True))
        rest &= ~kinds[-1]
    runs = np.zeros_like(rest)
    for mode in modes:
        runs |= _in_runs(rest, mode, length)
    return [*kinds, runs], rest & ~runs


def _extent(kind: np.ndarray, mode: int) -> int:
    """A multiple of the lag at which the mask is unrelated to itself along `mode`."""
    share, length, lag = _count(kind) / kind.size, kind.shape[mode], 1
    while lag < length:
        behind, ahead = kind[_part(mode, None, -lag)], kind[_part(mode, lag, None)]
        again = _count(behind & ahead) / max(_count(behind), 1)
        if again - share < _UNRELATED * (1 - share):
            return 1 if lag == 1 else min(_TILE * lag, length)
        lag *= 2
    return length


def _tracks(observed: np.ndarray, axes: Axes) -> np.ndarray | None:
    """Numbers the groups of connected readings, if they are many and thin, as along tracks.

    The readings of one share an error that no copy of a gap would show.
    """
    if observed.ndim - (axes.variables is not None) < 2 or 2 * _count(observed) > observed.size:
        return None
    links = ndimage.generate_binary_structure(observed.ndim, 2)
    if axes.variables is not None:
        np.moveaxis(links, axes.variables, 0)[::2] = False
    groups = ndimage.label(observed, links)[0]
    sizes = np.bincount(groups.ravel())[1:]
    inner = _count(ndimage.binary_erosion(observed, links, border_value=1))
    apart = sizes.max() < 2 * _SHARE * sizes.sum() and sizes @ sizes > _TRACK * sizes.sum()
    return groups if apart and inner < (1 - _THIN) * sizes.sum() else None


class _Tiles:
    """One kind of gap, cut into tiles of at most `largest` entries."""

    def __init__(self, kind: np.ndarray, axes: Axes, largest: float) -> None:
        self.index = [at.astype(np.int32) for at in np.nonzero(kind)]
        self.shape, self.size = kind.shape, len(self.index[0])
        extents = [_extent(kind, mode) for mode in range(kind.ndim)]
        while True:
            grid = [-(-length // extent) for length, extent in zip(kind.shape, extents)]
            cells = np.ravel_multi_index([i // e for i, e in zip(self.index, extents)], grid)
            counts = np.bincount(cells)
            if counts.max() <= max(largest, 1):
                break
            # Whole fibres stay whole for as long as another mode can be cut.
            whole = np.equal(extents, kind.shape)
            mode = int(np.argmax(np.where(whole, 1.5 - 1 / np.array(extents), extents)))
            extents[mode] = -(-extents[mode] // 2)
        self.count = _count(counts)
        self.tile = np.argsort(np.argsort(-counts, kind="stable"))[cells]  # the fullest is first
        self.axes = axes

    def pasted(
        self, tiles: int, first: bool, period: int, rng: np.random.Generator
    ) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
        """The indices of so many tiles, moved at random within their variables, and their numbers.

        The `first` draw has the fullest tile. Along time they move by whole `period`s.
        """
        for start in range(0, min(tiles, _COPIES * self.count), self.count):
            # A systematic sample, so that a few tiles already have gaps of every depth.
            share = min((tiles - start) / self.count, 1)
            marks = np.floor(
                share * np.arange(self.count + 1) + (0.999999 if first else rng.random())
            )
            chosen = (np.diff(marks) > 0)[self.tile]
            index, tile = [at[chosen] for at in self.index], self.tile[chosen]
            for mode in self.axes.within(len(index)):
                stride = period if mode == self.axes.time else 1
                shifts = stride * rng.integers(self.shape[mode] // stride, size=self.count)
                index[mode] = (index[mode] + shifts[tile]) % self.shape[mode]
            yield tuple(index), tile


class Copier:
    """Draws sets of readings to hold out, each a tenth of the `observed`, like the `gaps`.

    Attributes:
        holes: whether more of the gaps lie in runs and holes than are scattered.
        scattered: the gaps that are like the `LONE` readings.
    """

    def __init__(self, observed: np.ndarray, gaps: np.ndarray, axes: Axes, period: int) -> None:
        self.observed, self.axes, self.period, order = observed, axes, period, observed.ndim
        self.readings = _count(observed)
        self.size = min(_SHARE * self.readings, _MOST)
        others = tuple(mode for mode in range(order) if mode != axes.time)
        steps, wanted = np.flatnonzero(observed.any(others)), np.asarray(gaps.any(others))
        self.span = int(steps[0]), int(steps[-1]) + 1
        self.end = max(wanted[: self.span[0]].sum(), wanted[self.span[1] :].sum())
        self.tail = bool(wanted[self.span[1] :].sum() == self.end)
        gaps = gaps & observed.any(axes.within(order), keepdims=True)
        gaps[_part(axes.time, None, self.span[0])] = False
        gaps[_part(axes.time, self.span[1], None)] = False
        kinds, scattered = _kinds(gaps, observed)
        self.holes = _count(kinds[-1]) > _count(scattered)
        self.tracks = _tracks(observed, axes) if 2 * _count(kinds[-1]) > _count(gaps) else None
        self.scattered = scattered & (self.tracks is None)
        kinds = [kind for kind in kinds if kind.any()]
        # By the root of its size, so that a rare kind is still judged on more than a few entries.
        roots = np.sqrt([_count(kind) for kind in (*kinds, scattered)])
        shares = roots / roots.sum() if roots.any() else roots + 1
        self.quotas = self.size * shares[:-1]
        sizes = _OVERSHOOT * self.quotas * observed.size / self.readings
        self.kinds = [_Tiles(kind, axes, largest) for kind, largest in zip(kinds, sizes)]
        counts = (scattered if roots[-1] else observed).sum(axes.within(order), keepdims=True)
        present = observed.sum(axes.within(order), keepdims=True).clip(1)
        self.rate = (self.size * shares[-1] * counts / counts.sum() / present).clip(max=2 * _SHARE)

    def _end_copy(self, at_tail: bool) -> np.ndarray:
        (first, stop), time = self.span, self.axes.time
        length = min(self.end, int(_LONGEST_END * (stop - first)))
        steps = np.arange(self.observed.shape[time])
        near = steps >= stop - length if at_tail else steps < first + length
        return np.asarray(along(near, time, self.observed.ndim))  # type: ignore[arg-type]

    def draw(self, fold: int, rng: np.random.Generator) -> np.ndarray:
        """Labels the readings of one fold: `LONE`, or a higher number that those of a copy share.

        Every variable keeps at least half of its readings.
        """
        observed = self.observed
        if self.tracks is not None:
            # Each fold has its own tracks, spread evenly. One in two folds would be in both halves.
            numbers, folds = np.arange(self.tracks.max() + 1), round(self.readings / self.size)
            chosen = (numbers > 0) & (numbers % min(folds, numbers[-1]) == fold % numbers[-1])
            return (chosen * (LONE + 1 + numbers // folds % (_LABELS - 2))).astype(np.uint16)[
                self.tracks
            ]

        def labels(shape: int | list[int]) -> np.ndarray:
            return rng.integers(LONE + 1, _LABELS, shape, np.uint16)

        held = (rng.random(observed.shape, np.float32) < self.rate).astype(np.uint16)
        if self.end:
            series = labels([1 if k == self.axes.time else n for k, n in enumerate(held.shape)])
            np.copyto(held, series, where=self._end_copy(self.tail == (fold % 2 == 0)))
        held *= observed
        for kind, quota in zip(self.kinds, self.quotas):
            goal = _count(held) + quota
            each = kind.size / kind.count * self.readings / observed.size
            for turn in range(_ROUNDS):
                tiles = round((goal - _count(held)) / each)
                if tiles < 1 and turn > 0:
                    break
                # Gaps that recur with the period would only ever land on each other.
                period = self.period if turn < _ROUNDS // 2 else 1
                for index, tile in kind.pasted(max(tiles, 1), fold == turn == 0, period, rng):
                    held[index] = observed[index] * labels(kind.count)[tile]
        modes = self.axes.within(observed.ndim)
        drained = 2 * (held > 0).sum(modes, keepdims=True) > observed.sum(modes, keepdims=True)
        if drained.any() or not held.any():
            spare = observed & (rng.random(observed.shape, np.float32) < _SHARE)
            held = np.where(drained | ~held.any(), spare, held)
        if not held.any():
            held.put(rng.choice(np.flatnonzero(observed)), LONE)
        return held


def worth(folds: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """What each held-out reading counts for, as errors in one copy go together.

    It is one over Kish's design effect, from the errors' correlation and the size of the copy.
    The folds, each of labels and errors, share one correlation. With its own, a fold would count
    for less the larger its errors happen to be.
    """
    labels = np.concatenate([own.astype(int) + k * _LABELS for k, (own, _) in enumerate(folds)])
    copied = labels % _LABELS > LONE
    errors = np.where(copied, np.concatenate([own for _, own in folds]), 0).astype(float)
    sizes, sums, squares = (np.bincount(labels, a) for a in (copied, errors, errors**2))
    # One more pair that agrees, so that a few copies do not pass for independent by chance.
    weights, pair = 1 / sizes.clip(1), squares.sum() / max(sizes.sum(), 1) + 1e-30
    correlation = (weights @ (sums**2 - squares) + pair) / (
        weights @ (squares * (sizes - 1)) + pair
    )
    each = 1 / (1 + max(correlation, 0) * (sizes[labels] - 1).clip(0))
    return np.split(each, np.cumsum([len(own) for own, _ in folds[:-1]], dtype=int))


def halves(labels: np.ndarray, fold: int, rng: np.random.Generator) -> np.ndarray:
    """Marks half of the readings. Copies stay whole, and the largest changes sides by fold."""
    copies = np.where(labels > LONE, labels, -np.arange(len(labels)))
    _, which, sizes = np.unique(copies, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(rng.random(len(sizes)) - sizes))
    return (ranks % 2 == fold % 2)[which]
