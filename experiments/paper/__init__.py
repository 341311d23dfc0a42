"""The numerical experiments of Zhang and Ng: `python -m experiments.paper --help`."""
