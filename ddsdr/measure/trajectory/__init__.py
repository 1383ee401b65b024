"""Delay and phase against time: their fit, and the test of continuity."""
