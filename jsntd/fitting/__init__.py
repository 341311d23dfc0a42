"""From checked input to a result: the start, the stages, the tuning."""
