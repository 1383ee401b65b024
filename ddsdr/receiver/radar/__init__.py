"""Radar: the moving targets in each row's range-Doppler map, and their tracks from row to row."""
