"""The compiled tracking loop: correlate, solve, test the lock, filter, and gather slices into windows."""
