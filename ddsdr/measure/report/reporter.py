"""From the receiver's rows to the reported ones: the reference, then range and speed."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ddsdr.errors import warn
from ddsdr.io.results.calibration import Calibration
from ddsdr.measure.inputs.options import CaptureSetup
from ddsdr.measure.integrity.block import Block
from ddsdr.measure.ranging import with_range
from ddsdr.measure.report.relative import ChannelReference, FirstPathReference, FixedReference
from ddsdr.measure.summaries.summary import Summary
from ddsdr.model.arrays import Array
from ddsdr.receiver import ROW, PathEstimate
from ddsdr.receiver.history import Findings

_SAME_CARRIER = 0.01  # the share by which a tuner may move before its delay is in doubt
_ROW_ONLY = {*(ROW.names or ()), "displacement_m"} - PathEstimate.__dataclass_fields__.keys()


def as_paths(reported: Array, scores_db: Iterable[float]) -> list[dict[str, float]]:
    """One window's reported rows, as a search or a profile lists its paths."""
    names = [name for name in reported.dtype.names or () if name not in _ROW_ONLY]
    return [
        {name: float(row[name]) for name in names} | {"score_db": float(score)}
        for row, score in zip(reported, scores_db, strict=False)
    ]


class Reporter:
    """Turns one pilot's rows in one capture into what the options ask for.

    Attributes:
        carrier: in force now, in hertz, if known.
        metres: of range in a second of delay, if range is reported.
        template: no rows, with the columns of the reported ones.
    """

    def __init__(self, opened: CaptureSetup) -> None:
        setup, sampling, calibration = opened.setup, opened.config.sampling, opened.calibration
        self._setup, self._config, self._sampling = setup, opened.config, sampling
        self.carrier = setup.carrier_at(opened.tuned_to)
        self.metres = setup.metres_per_second(self.carrier)
        if self.metres is not None:
            setup.warn_if_taken_for_light(self.carrier)
        none = np.zeros(0, ROW)
        self._reference: ChannelReference | FirstPathReference | FixedReference | None = None
        if calibration is not None:
            self._compare_settings(calibration)
            self._reference = FixedReference(calibration, sampling.period)
        elif setup.reference_channel is not None:
            self._reference = ChannelReference(sampling, none, bursts=setup.bursts)
        elif setup.relative_to_first_path:
            job = setup.pilot.scenario.job if setup.pilot.scenario else None
            latest = job.max_range / job.range_per_delay if job and job.two_way else 0.0
            self._reference = FirstPathReference(sampling.period, latest)
        self.template = self.report([none, none])[1]

    def retune(self, tuned_to: float | None) -> None:
        if self.carrier is not None:  # the columns were fixed at the start
            self.carrier = self._setup.carrier_at(tuned_to) or self.carrier

    def report(self, channels: list[Array], *, last: bool = False) -> tuple[Array, Array]:
        """The same rows twice: as measured, and as reported.

        Args:
            channels: the measured channel's new rows, then the reference channel's if there is one.
            last: a segment ends, so no row waits for its reference any longer.
        """
        block = self.block(channels, last=last)
        return block.measured, block.reported

    def block(self, channels: list[Array], *, last: bool = False) -> Block:
        """What `report` gives, with all else that the integrity monitor needs."""
        measured = rows = channels[0]
        matched = None
        if isinstance(self._reference, ChannelReference):
            measured, rows = self._reference.push(rows, channels[1], last=last)
            matched = self._reference.matched
        elif self._reference is not None:
            rows = self._reference.subtract(rows)
        return Block(
            measured, with_range(rows, self.metres, self.carrier), matched, self.carrier, is_last=last
        )

    def new_summary(self, *, aligned: bool) -> Summary:
        """An empty summary that suits the reported rows."""
        return Summary(
            self._sampling,
            independent=aligned,
            relative=self._reference is not None,
            wrapped=isinstance(self._reference, ChannelReference | FirstPathReference),
            metres=self.metres,
            bursts=self._setup.bursts,
            pause=self._config.waveform.period - self._config.waveform.gate,
            is_radar=self._config.remove_clutter,
            has_delay=not (self._config.remove_clutter and self._config.waveform.is_tone),
        )

    def facts(self) -> dict[str, Any]:
        """The settings in force, as a result's JSON names them."""
        return {
            "sample_rate_hz": self._config.sample_rate,
            "bandwidth_hz": self._sampling.bandwidth,
            "receiver_rate_hz": self._sampling.rate,
            "undersampled": bool(self._config.undersampled),
            "carrier_hz": self.carrier,
            "relative_to": self._setup.relative_to,
            "pilot": self._setup.pilot_name,
        }

    def findings(self, found: Findings) -> dict[str, Any]:
        """What the receiver saw beside the pilot, as a result's JSON names it."""
        metres, slowest, earlier = self.metres or math.nan, found.slowest_doppler_hz or math.nan, None
        if found.earlier_path is not None:
            ahead, level_db = map(float, found.earlier_path)
            earlier = {"lead_s": ahead, "lead_m": ahead * metres, "level_db": level_db}
        return {
            "tones": [tone._asdict() for tone in found.tones],
            "slowest_doppler_hz": slowest,
            "slowest_speed_mps": slowest * metres / (self.carrier or math.nan),
            "earlier_path": earlier,
            "clutter_offset_hz": found.clutter_offset_hz,
            "blind_doppler_hz": found.blind_doppler_hz,
        }

    def _compare_settings(self, calibration: Calibration) -> None:
        for name, then, now, tolerance in (
            ("sample rate", calibration.sample_rate_hz, self._config.sample_rate, 1e-6),
            ("bandwidth", calibration.bandwidth_hz, self._sampling.bandwidth, 1e-6),
            ("carrier", calibration.carrier_hz, self.carrier, _SAME_CARRIER),
        ):
            if then and now and not math.isclose(then, now, rel_tol=tolerance):
                warn(
                    f"the calibration was made at a {name} of {then:g} Hz, not {now:g} Hz; a radio's delay "
                    "changes with it, so calibrate again"
                )
