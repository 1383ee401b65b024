"""Range-Doppler Map."""

from __future__ import annotations

import math

import numpy as np
import pmt

from ddsdr.errors import InputError, require_finite, require_positive
from ddsdr.measure.inputs.options import RangeOptions, Setup, for_capture
from ddsdr.model.arrays import Array
from ddsdr.receiver.cancellers.chain import Front
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.maps import map_of
from ddsdr.receiver.radar.scene import Scene
from flowgraph_blocks.pilots import PilotLike, load_pilot
from flowgraph_blocks.relay import Piece, Relay, Tag

CELLS = 120  # along each axis
_MAPS_PER_SECOND = 10  # at most


class RangeDopplerMap(Relay):
    """A radar's picture: what moves, by range and speed, for a Time Raster Sink.

    Each message on "map" is a PDU of 120 × 120 floats, in decibels over the noise. Its rows go from
    `max_speed` down to its negative, and each row from `min_range` to `max_range`. A map covers one window,
    and at most ten come for each second of samples. The float output carries each map's highest value.

    Args:
        pilot: a pilot file, a scenario file, a Pilot or a Scenario.
        sample_rate: of the input, in samples per second.
        max_range, min_range: in metres. Ranges include the radio's own delay.
        max_speed: in m/s.
        interval, carrier, two_way, propagation_speed: as for `ddsdr.track`; by default the pilot's.

    Example:
        >>> from gnuradio import blocks, gr
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> echo = (5e-6, 200, -30)  # seconds, hertz and dB after the leakage
        >>> iq = ddsdr.simulate(pilot, echoes=[echo], snr_db=30, periods=1000, sample_rate=2e6)
        >>> top, source, peaks = gr.top_block(), blocks.vector_source_c(iq.tolist()), blocks.vector_sink_f()
        >>> mapper = flowgraph_blocks.RangeDopplerMap(pilot, 2e6, 3000, 50, interval=0.02, carrier=2.4e9)
        >>> top.connect(source, mapper, peaks)
        >>> top.run()
        >>> peaks.data()[0] > 30
        True
    """

    def __init__(
        self,
        pilot: PilotLike,
        sample_rate: float,
        max_range: float,
        max_speed: float,
        *,
        min_range: float = 0.0,
        interval: float | None = None,
        carrier: float | None = None,
        two_way: bool | None = None,
        propagation_speed: float | None = None,
    ) -> None:
        loaded, rate = load_pilot(pilot), require_positive("sample_rate", sample_rate)
        if require_finite("min_range", min_range) >= require_finite("max_range", max_range):
            raise InputError(f"the map is to reach from {min_range:g} m to {max_range:g} m; raise max_range")
        options = {"carrier": carrier, "two_way": two_way, "propagation_speed": propagation_speed}
        setup = Setup(loaded, options, RangeOptions)
        carrier = setup.carrier_at(None)
        if carrier is None or (metres := setup.metres_per_second(carrier)) is None:
            raise InputError("a map of range and speed needs a carrier, and the pilot has none; give one")
        fastest = require_positive("max_speed", max_speed) * carrier / metres
        radar = {"interval": interval, "max_doppler": fastest, "remove_clutter": True}
        config = for_capture([Setup(loaded, options | radar, RangeOptions)], rate, None)[0].config
        delays = np.linspace(min_range, max_range, CELLS + 1) / metres
        dopplers = np.linspace(-fastest, fastest, CELLS + 1)
        super().__init__(
            "Range-Doppler Map",
            lambda: _Mapper(config, delays, dopplers),
            rate,
            [np.float32],
            tag_keys=[],
            message_port="map",
        )


class _Mapper:
    """`delays` and `dopplers` are the edges of the picture's cells."""

    def __init__(self, config: ReceiverConfig, delays: Array, dopplers: Array) -> None:
        self._sampling, self._delays, self._dopplers = config.sampling, delays, dopplers
        self._period = config.waveform.period
        self._front = Front([History(config, silent=True)], 0)
        self._detector = Scene(config.ungated, config.sampling.periods).detector
        self._start = self._front.first_output
        self._buffer = SampleBuffer(self._start)

    def push(self, samples: Array, tags: list[Tag]) -> list[Piece]:
        return self._maps(self._front.push(np.where(np.isfinite(samples), samples, 0), last=False))

    def finish(self) -> list[Piece]:
        return self._maps(self._front.push(np.zeros(0, np.complex64), last=True))

    def _maps(self, samples: Array) -> list[Piece]:
        buffer, length, pieces = self._buffer, self._sampling.length, []
        buffer.append(samples)
        while self._start + length <= buffer.end:
            levels = self._levels(buffer.take(self._start, length))
            message = pmt.cons(pmt.make_dict(), pmt.init_f32vector(levels.size, levels.ravel().tolist()))
            pieces.append(Piece([np.array([levels.max()])], message=message))
            self._start += max(length, round(self._sampling.rate / _MAPS_PER_SECOND))
        buffer.forget_before(min(self._start, buffer.end))
        return pieces

    def _levels(self, samples: Array) -> Array:
        if not samples.any():
            return np.zeros((CELLS, CELLS))
        whole, period = map_of(self._detector, samples, self._start / self._sampling.rate), self._period
        noise = max(float(np.median(whole.power)) / math.log(2), 1e-30)
        power = _regridded(whole.power, whole.dopplers, self._dopplers).T  # speed falls as Doppler rises
        # Delay repeats with the period, so the picture may begin and end anywhere in it.
        turns = np.arange(math.floor(self._delays[0] / period) - 1, math.ceil(self._delays[-1] / period) + 1)
        delays = (turns[:, None] * period + whole.delays).ravel()
        power = _regridded(np.tile(power, (turns.size, 1)), delays, self._delays).T
        return np.asarray(10 * np.log10(np.maximum(power / noise, 1e-3)))


def _regridded(power: Array, places: Array, edges: Array) -> Array:
    """Rows at `places` as rows between `edges`: interpolated, or the highest of those that a cell holds."""
    at = np.interp((edges[1:] + edges[:-1]) / 2, places, np.arange(places.size), left=-1, right=-1)
    below, share = np.floor(at).astype(int), (at % 1)[:, None]
    cells = (power[below] * (1 - share) + power[np.minimum(below + 1, places.size - 1)] * share) * (at >= 0)[
        :, None
    ]
    inside = (places >= edges[0]) & (places < edges[-1])
    np.maximum.at(cells, np.searchsorted(edges, places[inside], "right") - 1, power[inside])
    return np.asarray(cells)
