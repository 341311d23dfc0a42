"""The demo, the benchmarks and the study of the paper. Run each with `python -m`."""
