"""What each rule of the solver is worth: variants of it, scored on the same draws."""
