"""Filling new slices from what a filling has learned: each alone, or beside their neighbours."""
