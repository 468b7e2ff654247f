"""The estimator's tuned numbers: priors, search budgets and decision thresholds."""
