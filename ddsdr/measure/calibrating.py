"""From a loopback capture to the hardware's delay, frequency offset and frequency response."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ddsdr.errors import InputError, require_finite, warn
from ddsdr.io.results.calibration import Calibration, Response
from ddsdr.measure.inputs.options import CaptureSetup, Setup
from ddsdr.measure.inputs.pilot_sets import OnePilot, one_setup
from ddsdr.measure.inputs.radio_response import is_enough, smoothed, unknown_share
from ddsdr.measure.inputs.source import Capture, Source, open_source
from ddsdr.measure.profiling import USUAL_DYNAMIC_RANGE_DB
from ddsdr.measure.stream.feed import Step
from ddsdr.measure.summaries.text import not_found
from ddsdr.measure.tracking import Run
from ddsdr.measure.trajectory.continuity import HARMLESS_WANDER
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.options import ReceiverOptions
from ddsdr.receiver.probabilities import LIKELY_SIGMAS, SURE_SIGMAS
from ddsdr.units import format_quantity

if TYPE_CHECKING:
    from typing_extensions import Unpack


def calibrate(
    capture: Capture,
    pilot: OnePilot,
    sample_rate: float | None = None,
    *,
    channel: int = 0,
    known_delay: float = 0.0,
    **options: Unpack[ReceiverOptions],
) -> Calibration:
    """Measure the hardware's delay, frequency offset and response through a cable, as `ddsdr calibrate` does.

    Args:
        capture, pilot, sample_rate, channel: as for `track`, with one pilot.
        known_delay: the cable's delay in seconds, which is not part of the hardware.
        options: those of `Receiver`.

    Returns:
        What `track` and `search` take as `calibration`, and `write_calibration` stores. Raises InputError if
        the pilot is not there, or its delay drifts or jumps.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> loopback = ddsdr.simulate(pilot, delay=0.7e-6, snr_db=30, periods=200, sample_rate=4e6)
        >>> radio = ddsdr.calibrate(loopback, pilot, 4e6, known_delay=0.2e-6)
        >>> iq = ddsdr.simulate(pilot, delay=3.7e-6, snr_db=20, periods=200, sample_rate=4e6)
        >>> print(f"{ddsdr.search(iq, pilot, 4e6, calibration=radio).paths[0]['delay_s']:.2e} s")
        3.20e-06 s
    """
    setup = one_setup(pilot, options, ReceiverOptions)
    require_finite("known_delay", known_delay)
    with open_source(capture, sample_rate, channel, setup) as source:
        run = Loopback(source, setup)
        run.through()
    calibration = calibration_from(run, known_delay)
    if calibration is None:
        raise InputError(not_found(run.result().summary))
    return calibration


class Loopback(Run):
    """A run that also adds up its dwells, so that one pass gives the response too."""

    def __init__(self, source: Source, setup: Setup) -> None:
        from ddsdr.measure.sounding.profiler import Profiler  # loads numba

        super().__init__(source, setup)
        self._profiler = Profiler(source, self.opened[0], USUAL_DYNAMIC_RANGE_DB, with_motion=False)

    def response(self, delay: float) -> Response | None:
        """The radios' response, less the delay that the run measured."""
        reading, config = self._profiler.finish(), self.opened[0].config
        assert reading is not None  # locked rows come from dwells
        still, pilot, bandwidth = reading.still, config.pilot, self.sampling.bandwidth
        table = smoothed(still.band.frequencies, *still.response)
        response = None
        if table is not None:
            frequencies, gains = table
            gains = gains * turn(-frequencies * wrap(reading.strongest["delay_s"][0] - delay, pilot.period))
            if pilot.receive_filter is not None:
                gains = gains * pilot.receive_filter.response(frequencies)
            response = Response(
                tuple(frequencies.tolist()),
                _rounded(20 * np.log10(np.maximum(np.abs(gains), 1e-9))),
                _rounded(np.angle(gains)),
                float(reading.strongest["delay_std_s"][0]),
                config.frequency_offset,
            )
        if response is None or not is_enough(response, pilot, bandwidth):
            share = 1.0 if response is None else unknown_share(response, pilot, bandwidth)
            cause = "is undersampled, so it " * config.undersampled
            warn(
                f"the loopback {cause}does not show the radios' frequency response for {share:.0%} of the "
                "pilot's power. The calibration will take off their delay, but their filters may pass "
                "for echoes"
            )
        return response

    def _for_capture(self) -> list[CaptureSetup]:
        return [each.for_sounding() for each in super()._for_capture()]

    def _on_step(self, step: Step) -> None:
        self._profiler.push(step)


def _rounded(values: Array) -> tuple[float | None, ...]:
    return tuple(None if math.isnan(value) else round(value, 6) for value in values.tolist())


def calibration_from(run: Loopback, known_delay: float) -> Calibration | None:
    """What a run through a loopback capture showed; None if the pilot was not found."""
    if abs(known_delay) > run.sampling.period:
        warn(f"the known delay is {known_delay:g} seconds and wraps around the period; add a unit?")
    if run.stopped_by is not None:
        raise run.stopped_by
    if not run.summary.locked:
        return None
    path = run.summary.paths()[0]
    stretch = path["longest_stretch"]
    _require_steady(run, stretch["end_s"] - stretch["start_s"], path["delay_std_s"])
    return Calibration(
        delay_s=(stretch["delay_s"] - known_delay) % run.sampling.period,
        delay_std_s=stretch["delay_std_s"],
        doppler_hz=stretch["doppler_hz"],
        doppler_std_hz=stretch["doppler_std_hz"],
        period_s=run.sampling.period,
        bandwidth_hz=run.sampling.bandwidth,
        sample_rate_hz=run.source.measured.sample_rate,
        carrier_hz=run.tracker.reporter.carrier,
        response=run.response(stretch["delay_s"]),
    )


def _require_steady(run: Run, seconds: float, row_std: float) -> None:
    """A delay that moves cannot be stored as one number."""
    drift, harmless = run.summary.drift, HARMLESS_WANDER / run.sampling.bandwidth
    slope, slope_std = drift.slope
    if drift.jump_count:
        how = f"jumps at {drift.jumps[0]:.6f} s"
    elif abs(slope) > max(SURE_SIGMAS * slope_std, harmless / seconds):
        how = f"drifts by {slope * 1e6:.3g} ppm"
    elif drift.scatter > LIKELY_SIGMAS * row_std + harmless:
        how = f"moves by {format_quantity(drift.scatter, 's')} RMS"
    else:
        return
    raise InputError(
        f"the loopback's delay {how}, so one number cannot stand for it. Give transmitter and "
        "receiver one clock and lose no samples, or measure against --reference-channel instead"
    )
