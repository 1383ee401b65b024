"""The log of searches, locks, refusals and losses: the logger "ddsdr.receiver", at the level INFO."""

from __future__ import annotations

import logging
import sys
from functools import cache


class _StandardError(logging.Handler):
    """Looks the stream up for each line, since a notebook or a test may have replaced it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"ddsdr: {record.getMessage()}", file=sys.stderr)


@cache
def receiver_logger(verbose: bool) -> logging.Logger:
    """A verbose receiver has a logger of its own, so that it leaves a program's logging as it was."""
    if not verbose:
        return logging.getLogger("ddsdr.receiver")
    logger = logging.getLogger("ddsdr.receiver.verbose")
    logger.setLevel(logging.INFO)
    logger.addHandler(_StandardError())
    logger.propagate = False
    return logger
