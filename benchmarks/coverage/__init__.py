"""How often 95% intervals cover the truth, for each estimator on its paper's design."""
