"""Priors on the blocks: one file each. They see arrays, and nothing of the solver."""
