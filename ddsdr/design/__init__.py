"""Optimizers that turn a scenario into a pilot."""
