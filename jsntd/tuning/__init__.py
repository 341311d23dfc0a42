"""The stages of a fit, all traceable: the start, held-out entries, the search and the rank."""
