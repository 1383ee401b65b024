"""Preamble Tagger."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pmt

from ddsdr.errors import InputError, require_count, require_positive, warn
from ddsdr.measure.inputs.options import RangeOptions, Setup, for_capture
from ddsdr.measure.stream.tracker import Batch, Tracker
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot
from ddsdr.receiver.detection.pulses import burst_block
from ddsdr.receiver.front.buffer import SampleBuffer
from flowgraph_blocks.messages import message_from_rows
from flowgraph_blocks.pilots import PilotLike, load_pilot
from flowgraph_blocks.relay import Piece, Relay, Tag

_NAME = "Preamble Tagger"
_PREAMBLES = 12  # the receiver has reported an arrival once it is a block and so many preambles further on


class PreambleTagger(Relay):
    """Passes samples through, and tags each arrival of a preamble as `digital.corr_est_cc` does.

    `corr_start` is on the sample before the preamble's first. `mark_delay` samples after it come `corr_est`
    (the correlation's squared magnitude), `time_est` (the arrival's fraction of a sample), `phase_est`
    (radians, at the preamble's middle), `amp_est` (the factor that brings the preamble's peak to 1),
    and also `doppler_hz` and `snr_db`. Samples and other tags keep their offsets. The port "estimates"
    carries the rows of `ddsdr estimate --bursts`.

    Args:
        preamble: its samples at `sample_rate`, or a pilot file or Pilot that holds it.
        sample_rate: of the input, in samples per second.
        mark_delay: in samples; 1 marks the preamble's first.
        max_doppler: the search covers this many hertz on each side of zero.
        pfa: the probability of a false arrival in each second, at any noise level.

    Example:
        >>> from gnuradio import blocks, gr
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> preamble = pilot.samples(4e6)
        >>> iq = np.random.default_rng(0).normal(0, 0.1, 40000).view(complex)
        >>> iq[5000 : 5000 + preamble.size] += preamble
        >>> top, sink = gr.top_block(), blocks.vector_sink_c()
        >>> tagger = flowgraph_blocks.PreambleTagger(preamble, 4e6, max_doppler=2e3)
        >>> top.connect(blocks.vector_source_c(iq.tolist()), tagger, sink)
        >>> top.run()
        >>> [tag.offset for tag in sink.tags() if str(tag.key) == "corr_est"]
        [5000]
    """

    def __init__(
        self,
        preamble: PilotLike | Sequence[complex] | Array,
        sample_rate: float,
        *,
        mark_delay: int = 1,
        max_doppler: float | None = None,
        pfa: float = 1e-3,
    ) -> None:
        rate = require_positive("sample_rate", sample_rate)
        is_samples = isinstance(preamble, list | tuple | np.ndarray)
        pilot = Pilot.from_samples(preamble, rate) if is_samples else load_pilot(preamble)  # type: ignore[arg-type]
        length = round(pilot.period * rate)
        if require_count("mark_delay", mark_delay, 0) >= length:
            raise InputError(f"mark_delay is {mark_delay}, past the preamble's {length} samples; lower it")
        # No filter and no decimation: they would hold samples back for longer.
        band = {"bandwidth": max(rate, pilot.bandwidth), "receiver_rate": "full"}
        setup = Setup(pilot, {"bursts": True, "max_doppler": max_doppler, "pfa": pfa, **band}, RangeOptions)
        super().__init__(
            _NAME, partial(_Tagger, setup, rate, mark_delay), rate, [np.complex64], message_port="estimates"
        )


class _Tagger:
    def __init__(self, setup: Setup, rate: float, mark_delay: int) -> None:
        self._tracker, self._rate, self._mark_delay = (
            Tracker(for_capture([setup], rate, None)),
            rate,
            mark_delay,
        )
        preamble = np.abs(setup.pilot.samples(rate))
        self._energy, self._peak = float(preamble @ preamble), float(preamble.max())
        self._hold = burst_block(rate) + 1 + _PREAMBLES * (preamble.size + 4)
        self._held, self._sent = SampleBuffer(0), 0
        self._tags: list[Tag] = []
        self._source = pmt.intern(_NAME)

    def push(self, samples: Array, tags: list[Tag]) -> list[Piece]:
        self._held.append(samples)
        self._tags += tags
        return [*self._note(self._tracker.push([samples])), *self._release(self._held.end - self._hold)]

    def finish(self) -> list[Piece]:
        try:
            messages = self._note(self._tracker.finish())
        except InputError as error:  # too short, or silent: the samples still pass
            warn(f"{_NAME}: {error}")
            messages = []
        return [*messages, *self._release(self._held.end)]

    def _note(self, batches: Iterable[Batch]) -> list[Piece]:
        """Keep the arrivals' tags until their samples leave. Gives the messages."""
        pieces = []
        for batch in batches:
            if len(rows := batch.reported[batch.reported["locked"] == 1]):
                self._tags += [tag for row in rows for tag in self._tags_of(row)]
                pieces.append(Piece([np.zeros(0, np.complex64)], message=message_from_rows(rows, None)))
        return pieces

    def _tags_of(self, row: Array) -> list[Tag]:
        arrival, gain = float(row["delay_s"]) * self._rate, 10 ** (float(row["gain_db"]) / 20)
        start, height = round(arrival) - 1, (gain * self._energy) ** 2
        if max(start, 0) < self._sent:
            warn(f"{_NAME}: an arrival was found after its samples had left, and has no tags")
            return []
        mark = max(start + self._mark_delay, 0)
        values: dict[str, float] = {
            "phase_est": float(row["phase_rad"]),
            "time_est": arrival - 1 + self._mark_delay - mark,
            "corr_est": height,
            "amp_est": 1 / (gain * self._peak),
            "doppler_hz": float(row["doppler_hz"]),
            "snr_db": float(row["snr_db"]),
        }
        places = [(max(start, 0), "corr_start", height), *((mark, *each) for each in values.items())]
        return [Tag(at, pmt.intern(key), pmt.from_double(v), self._source) for at, key, v in places]

    def _release(self, end: int) -> list[Piece]:
        if end <= self._sent:
            return []
        samples = self._held.take(self._sent, end - self._sent).copy()
        tags = sorted((tag for tag in self._tags if tag.offset < end), key=lambda tag: tag.offset)
        self._tags, self._sent = [tag for tag in self._tags if tag.offset >= end], end
        self._held.forget_before(end)
        return [Piece([samples], tags)]
