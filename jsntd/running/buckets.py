"""The sizes that a problem is padded to, so that nearby lengths and ranks share a program.

The true sizes are traced. Padded rows and columns are zero and take no part in a step.
"""

import math
from typing import NamedTuple

from jsntd.running.programs import Effort

# A step's work is counted in elementwise operations, of which a core does about 1e9 a second.
_QUICK = 4e6  # up to here a whole fit takes far less time than compiling it well would
_SHARED = 2e7  # and up to here padding costs less than the next compilation
AFFORDABLE = 1e8  # and up to here a rank search and its fit cost about one compilation
_GATHERED = 3  # times as much do listed entries lose by quick code, as few products serve them
_COMMON_RANK = 8
_LEAST_LENGTH = 16


class Room(NamedTuple):
    """Padded sizes, and how much compiling repays at those."""

    shape: tuple[int, ...]
    rank: tuple[int, ...]
    effort: Effort = "optimised"


def step_work(
    shape: tuple[int, ...], rank: tuple[int, ...], listed: int | None = None, diagonal: bool = False
) -> float:
    """Roughly what one step costs. Matrix products run some ten times as fast as the rest."""
    core, rows = (
        rank[0] if diagonal else math.prod(rank),
        sum(n * r**3 for n, r in zip(shape, rank)),
    )
    if listed is None:
        stored = math.prod(shape) * (20 + sum(r * r for r in rank) / 20)
    else:
        stored = listed * (len(rank) + 2) * (10 + core / min(rank) + max(rank) ** 2 / 2)
    return stored + 2 * rows + (30 + 2 ** len(rank)) * core * (5 + sum(rank) / 10)


def is_large(
    shape: tuple[int, ...], rank: tuple[int, ...], listed: int | None, diagonal: bool
) -> bool:
    """Whether a fit takes long enough to repay a program for its own size and kind of data."""
    return step_work(shape, rank, listed, diagonal) > _QUICK


def _up(size: int, grain: int) -> int:
    return -(-size // grain) * grain


def room_for(
    shape: tuple[int, ...],
    rank: tuple[int, ...],
    listed: int | None,
    fits: int,
    diagonal: bool = False,
) -> Room:
    """The coarsest padding that so many `fits` can afford."""
    fits *= 1 if listed is None else _GATHERED

    def padded(lengths: tuple[int, ...], grain: int) -> tuple[Room, float]:
        most = [math.inf] * len(rank) if diagonal else map(max, rank, lengths)
        ranks = tuple(int(min(_up(r, grain), top)) for r, top in zip(rank, most))
        work = fits * step_work(lengths, ranks, listed, diagonal)
        return Room(lengths, ranks, "quick" if work <= _QUICK else "optimised"), work

    octaves = [2 ** (n - 1).bit_length() for n in shape]
    finer = tuple(_up(n, max(octave // 8, min(octave, 4))) for n, octave in zip(shape, octaves))
    coarse = tuple(max(octave, _LEAST_LENGTH) for octave in octaves)
    choices = (coarse, _COMMON_RANK, _QUICK), (finer, _COMMON_RANK, _QUICK), (finer, 4, _SHARED)
    for lengths, grain, most in choices:
        room, work = padded(lengths, grain)
        if work <= most:
            return room
    return Room(shape, rank)


def room_after_search(
    shape: tuple[int, ...], rank: tuple[int, ...], limit: tuple[int, ...], listed: int | None
) -> Room | None:
    """The room of a rank search up to `limit`, if its programs can serve a fit at `rank` too."""
    room = room_for(shape, limit, listed, 1)
    work = step_work(room.shape, room.rank, listed)
    return room if work <= max(AFFORDABLE, 2 * step_work(shape, rank, listed)) else None
