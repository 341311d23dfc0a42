"""Trials over a grid of sampling ratios, noise levels, settings and methods."""

from jsntd.sweeping.grid import sweep

__all__ = ["sweep"]
