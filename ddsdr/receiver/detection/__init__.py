"""Matched-filter banks over delay and Doppler, and their CFAR thresholds."""
