"""`complete`: a mixture of fillers, chosen and calibrated on held-out copies of the gaps."""
