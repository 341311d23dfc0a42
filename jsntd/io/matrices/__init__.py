"""Sparse matrices and single-cell counts."""
