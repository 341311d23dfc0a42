"""Speed and memory, as ratios from one run. Use an otherwise idle machine."""
