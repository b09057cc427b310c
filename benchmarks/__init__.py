"""Speed and growth, as ratios within one run."""
