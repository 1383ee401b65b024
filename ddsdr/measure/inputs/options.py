"""What to measure and how to report it: the options that the command, Python and the block share."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from ddsdr.errors import InputError, require_count, require_finite, require_positive, warn
from ddsdr.io.results.calibration import Calibration, read_calibration
from ddsdr.io.samples.recording import Recording
from ddsdr.measure.inputs.radio_response import as_delivered
from ddsdr.model.baseband import HIGHEST_AUDIO_RATE, Passband, is_bare_and_real, passband_of, upper_side
from ddsdr.model.pilot import Pilot, require_pilot
from ddsdr.receiver.config import ReceiverConfig, configure
from ddsdr.receiver.options import ReceiverOptions, given_options
from ddsdr.units import SPEED_OF_LIGHT, format_quantity

_RECEIVER_KEYS = ReceiverOptions.__annotations__.keys()
_LEAST_HARMONICS = 8  # of a sound that is more than a tone or two
_FASTEST = 3e8  # the speed of light, as people round it


class RangeOptions(ReceiverOptions, total=False):
    """The receiver's options, and those that turn delay and Doppler into range and speed.

    Keys:
        two_way: halve range and speed, for a signal that goes there and back.
        propagation_speed: in m/s, in place of the speed of light. Range then needs no carrier.
    """

    two_way: bool | None
    propagation_speed: float | None


class MeasureOptions(RangeOptions, total=False):
    """Those, and at most one reference.

    Keys:
        relative_to_first_path: report each path relative to the one that arrives first.
        reference_channel: report relative to the pilot in this channel of the capture, or in this recording.
        calibration: report relative to a result of `calibrate`, or to its file.
    """

    relative_to_first_path: bool
    reference_channel: int | Recording | None
    calibration: Calibration | str | os.PathLike[str] | None


class Setup:
    """One pilot and its options, checked as far as they can be before a capture is opened.

    Args:
        allowed: the options that the caller takes.
        pilot_name: what messages call the pilot; by default its own name.
    """

    def __init__(
        self,
        pilot: Pilot,
        options: Mapping[str, object],
        allowed: type = MeasureOptions,
        *,
        pilot_name: str | None = None,
    ) -> None:
        require_pilot(pilot)
        given = cast(MeasureOptions, given_options(options, allowed))
        self.pilot, self.pilot_name = pilot, pilot_name or pilot.name or None
        self.receiver = cast(
            ReceiverOptions, {name: value for name, value in given.items() if name in _RECEIVER_KEYS}
        )
        self._two_way = given.get("two_way")
        self._speed = given.get("propagation_speed", pilot.propagation_speed)
        if self._speed is not None and require_positive("--propagation-speed", self._speed) > _FASTEST:
            raise InputError(f"--propagation-speed is {self._speed:g}, faster than light; give it in m/s")
        if self._speed != pilot.propagation_speed:  # the receiver's default span rests on it
            self.pilot = replace(pilot, propagation_speed=self._speed)
        self._reports_range = "propagation_speed" in allowed.__annotations__
        self._passband = passband_of(pilot)
        self.is_wideband_sound = (
            False  # it reaches down to 0 Hz, and only its real samples show that it is sound
        )
        radios = None if pilot.scenario is None or "frequency_offset" in given else pilot.scenario.radio
        self._audio_centre = pilot.carrier if radios is not None and radios.receiver.sound else None
        self.relative_to_first_path = bool(given.get("relative_to_first_path"))
        self.reference_channel = given.get("reference_channel")
        self.bursts = bool(given.get("bursts"))
        period = given.get("pilot_period")
        self.period = pilot.period if period is None else require_positive("--pilot-period", period)
        self.carrier_at(None)
        self._check_references(given)
        self.calibration = self._load(given.get("calibration"))

    @property
    def relative_to(self) -> str | None:
        """What delays are relative to, in words."""
        if self.relative_to_first_path:
            return "the first path"
        if isinstance(self.reference_channel, Recording):
            return "the reference recording"
        if self.reference_channel is not None:
            return f"channel {self.reference_channel}"
        return None if self.calibration is None else "the calibration"

    @property
    def is_sound(self) -> bool:
        """Whether the capture should be real, so that a stereo file holds two channels and not I and Q."""
        if self._audio_centre is not None:
            return True
        if self._passband is not None:
            return self.passband_at(None) is not None
        moved = self.receiver.get("carrier") or self.receiver.get("frequency_offset")
        return not moved and self.pilot.bandwidth <= HIGHEST_AUDIO_RATE and is_bare_and_real(self.pilot)

    def expect_samples(self, *, real: bool, sample_rate: float) -> None:
        """In real samples, a pilot that was designed for a sound card sits at its carrier.

        Any other sound is measured by its upper side, as far as the samples hold that.
        """
        if self.is_wideband_sound:  # in the capture before
            self._passband, self.is_wideband_sound = None, False
        if self._audio_centre is not None:
            self.receiver["frequency_offset"] = self._audio_centre if real else 0.0
        elif real and self._passband is None and self.is_sound and "bandwidth" not in self.receiver:
            band = upper_side(self.pilot)
            if band.high <= sample_rate / 2 and band.high - band.low >= _LEAST_HARMONICS / self.pilot.period:
                self._passband, self.is_wideband_sound = band, True

    def passband_at(self, tuned_to: float | None) -> Passband | None:
        """The real passband pilot, if the receiver will bring it to baseband in such a capture."""
        if self._passband is None:
            return None
        offset = require_finite("frequency_offset", self.receiver.get("frequency_offset", 0.0))
        width = self.receiver.get("bandwidth")
        width = None if width is None else require_positive("bandwidth", width)
        return self._passband if self._passband.is_meant(self._stated(tuned_to), offset, width) else None

    def carrier_at(self, tuned_to: float | None) -> float | None:
        """The pilot's centre on the air, in a capture whose 0 Hz is `tuned_to`."""
        band = self.passband_at(tuned_to)
        return band.centre if band else self._stated(tuned_to) or self.pilot.carrier

    def warn_if_taken_for_light(self, carrier: float | None) -> None:
        width = self.pilot.bandwidth
        if carrier and width > HIGHEST_AUDIO_RATE and carrier < HIGHEST_AUDIO_RATE / 2 and not self._passband:
            warn(
                f"the carrier is {format_quantity(carrier, 'Hz')}, too low for a pilot "
                f"{format_quantity(width, 'Hz')} wide, so speeds will be wrong; check its unit, as in 915M"
            )
        elif self._reports_range and self._speed is None and carrier and carrier < HIGHEST_AUDIO_RATE / 2:
            warn(
                f"the pilot is centred on {format_quantity(carrier, 'Hz')}, as sound is, but range and speed "
                "are those of light; for sound in air add --propagation-speed 343"
            )

    def _stated(self, tuned_to: float | None) -> float | None:
        """The carrier that the options or the capture give, whatever the pilot."""
        if (given := self.receiver.get("carrier")) is not None:
            return require_positive("--carrier", given)
        if tuned_to and tuned_to > 0:
            offset = self.receiver.get("frequency_offset", 0.0)
            carrier = tuned_to - offset if self.receiver.get("invert_spectrum") else tuned_to + offset
            if carrier > 0:
                return float(carrier)
        return None

    def receiver_at(self, tuned_to: float | None) -> ReceiverOptions:
        """The receiver's options for a capture whose 0 Hz is `tuned_to`. They suit any pilot."""
        return {**self.receiver, "carrier": self._stated(tuned_to)}

    def metres_per_second(self, carrier: float | None) -> float | None:
        """The range that a second of delay stands for; None if nothing says what kind of wave it is."""
        if self.bursts and self.reference_channel is None:  # the time of an arrival is no distance
            if self._two_way:
                raise InputError("--bursts gives times of arrival and no range; leave out --two-way")
            return None
        if carrier is None and self._speed is None:
            if self._two_way:
                raise InputError("--two-way applies to range and speed; add --carrier or --propagation-speed")
            return None
        two_way = self.pilot.two_way if self._two_way is None else self._two_way
        return (self._speed or SPEED_OF_LIGHT) / (2 if two_way else 1)

    def _check_references(self, given: MeasureOptions) -> None:
        if self.relative_to_first_path + ("reference_channel" in given) + ("calibration" in given) > 1:
            raise InputError("give only one of relative_to_first_path, reference_channel and calibration")
        if self.bursts and not self._reports_range:
            raise InputError("this needs a pilot that repeats; leave out --bursts")
        if self.bursts and (self.relative_to_first_path or "calibration" in given):
            raise InputError(
                "--bursts gives times of arrival, whose only reference is another channel; leave out --"
                + ("calibration" if "calibration" in given else "relative-to-first-path")
            )
        if self.relative_to_first_path and given.get("paths", 1) < 2:
            raise InputError(
                "--relative-to-first-path would always give 0 with one path; add --paths 2 or more"
            )
        if not isinstance(self.reference_channel, Recording | None):
            self.reference_channel = require_count("--reference-channel", self.reference_channel, least=0)

    def _load(self, given: Calibration | str | os.PathLike[str] | None) -> Calibration | None:
        if given is None:
            return None
        if not isinstance(given, Calibration | str | os.PathLike):
            raise InputError(f"calibration is {given!r}; give a result of calibrate, or its file")
        calibration = given if isinstance(given, Calibration) else read_calibration(Path(given))
        if not math.isclose(calibration.period_s, self.period, rel_tol=1e-6):
            name = "the calibration" if isinstance(given, Calibration) else f"'{given}'"
            raise InputError(
                f"{name} was made with a period of {calibration.period_s:g} s, and this pilot's is "
                f"{self.period:g} s; calibrate again with this pilot and period"
            )
        return calibration


@dataclass(frozen=True, eq=False)
class CaptureSetup:
    """A setup once its capture is open.

    Attributes:
        config: of the measured channel's receiver, whose pilot has passed the calibrated radios.
        calibration: as far as it applies to this capture.
        tuned_to: the radio frequency of the capture's 0 Hz, if known.
    """

    setup: Setup
    config: ReceiverConfig
    calibration: Calibration | None
    tuned_to: float | None

    @property
    def reference_config(self) -> ReceiverConfig:
        """The reference channel's pilot stands still, and would be taken for clutter."""
        return replace(self.config, remove_clutter=False) if self.config.remove_clutter else self.config

    def for_sounding(self) -> CaptureSetup:
        """With the dwells kept, and not decimated to a design rate at which harmonics alias."""
        config = self.config
        if config.waveform.is_burst or config.remove_clutter:
            flag = "--bursts" if config.waveform.is_burst else "--remove-clutter"
            raise InputError(f"a channel is measured from all that repeats in every period; leave out {flag}")
        if config.receiver_rate is None and config.sampling.rate < config.sampling.bandwidth:
            config = replace(config, receiver_rate=config.sample_rate)
        return replace(self, config=replace(config, keeps_dwells=True))


def for_capture(setups: Sequence[Setup], sample_rate: float, tuned_to: float | None) -> list[CaptureSetup]:
    """All pilots take the first one's options, which opening the capture has completed."""
    options, opened = setups[0].receiver_at(tuned_to), []
    for setup in setups:
        if setups[0].is_wideband_sound:
            setup.expect_samples(real=True, sample_rate=sample_rate)
        config = configure(setup.pilot, sample_rate, options, setup.is_wideband_sound)
        calibration = setup.calibration
        if calibration is not None:
            config, calibration = as_delivered(config, calibration)
        opened.append(CaptureSetup(setup, config, calibration, tuned_to))
    return opened
