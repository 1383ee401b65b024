"""Dwells, their channel estimates, and the paths and errors that are read from those."""
