"""Writing: a whole tensor for other programs, or the user's own file with its gaps filled."""
