"""The profile of a sweep that was played once: its response takes the place of the sum of dwells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddsdr.io.samples.recording import Chunk
from ddsdr.measure.inputs.options import CaptureSetup
from ddsdr.measure.report.reporter import Reporter
from ddsdr.measure.sounding.pool import Pool, Reading
from ddsdr.measure.sounding.still import Band
from ddsdr.receiver.channel.sweep import SweepResponse, find_sweep
from ddsdr.receiver.front.buffer import Block

_CELLS = 2**14  # of the response, in which the profile and its paths are found


def sweeps_in(opened: CaptureSetup, head: Sequence[Sequence[Chunk]]) -> list[SweepResponse]:
    """For each channel, from the capture's first chunks up to any gap. Empty unless all hold one sweep."""
    whole = next((index for index, chunks in enumerate(head) if index and chunks[0].gap), len(head))
    sweeps = []
    for chunks in zip(*head[:whole], strict=True):
        samples = np.concatenate([chunk.samples for chunk in chunks])
        if not np.isfinite(samples).all() or not (
            sweep := find_sweep(opened.config, Block(samples, chunks[0].offset))
        ):
            return []
        sweeps.append(sweep)
    return sweeps


def read_sweep(sweeps: Sequence[SweepResponse], reporter: Reporter, threshold_db: float) -> Reading:
    """`sweeps` are the measured channel's, and perhaps the reference channel's."""
    config, (estimate, row) = sweeps[0].config, sweeps[0].estimate(_CELLS)
    pool, start = Pool(estimate, Band(estimate, threshold_db), None), float(row["delay_s"][0])
    pool.add(estimate, None, (start, start + config.waveform.period))
    pool.strongest.add((row, estimate.noise.power), 1, 0)
    for reference in sweeps[1:]:
        theirs, their_row = reference.estimate(_CELLS)
        their_row["time_s"], their_row["sample"] = row["time_s"], row["sample"]
        pool.reference.add((their_row, theirs.noise.power), 1, 0)
        pool.reference_noise = theirs.noise.power
    return pool.read(reporter, config.paths, config.first_path)
