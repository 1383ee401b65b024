"""Integrity monitoring: the faults of a set-up that show in its rows."""
