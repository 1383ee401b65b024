"""Pareto sweeps, Monte Carlo runs and the paper's figures."""
