"""Shares the tolerance of each metric among its curves, refines the fit, and meets key budgets."""
