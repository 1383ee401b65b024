"""Sizes past which ddsdr refuses at once, instead of running out of memory or time."""

MAX_HARMONICS = 2**21
MAX_WINDOW_SAMPLES = 2**21
MAX_UNDERSAMPLING = 64
MAX_SEARCH_CELLS = 2**32
MAX_SEARCH_SAMPLES = 2**22
MAX_PATHS = 16
