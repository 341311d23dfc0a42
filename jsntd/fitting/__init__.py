"""The host's edge: check the arguments, run the stages, and build a `Result`."""
