"""The solver: problem and state, one pure function per update, the step and the loop."""
