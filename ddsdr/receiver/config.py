"""The receiver's configuration: its options, checked once and filled in from the pilot."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ddsdr.errors import InputError, require_count, require_finite, require_positive
from ddsdr.limits import MAX_PATHS
from ddsdr.model.baseband import passband_of, upper_side
from ddsdr.model.fourier import whole
from ddsdr.model.pilot import Pilot, received_power, require_pilot
from ddsdr.model.prior import Prior
from ddsdr.model.sampling import LEAST_WINDOW_SAMPLES
from ddsdr.receiver.doppler_span import DopplerSpan, doppler_span
from ddsdr.receiver.fit.likelihood import Likelihood, ReceivedSampling
from ddsdr.receiver.front.frontend import FrontEnd
from ddsdr.receiver.options import given_options
from ddsdr.receiver.waveform import Waveform

_BAND_EDGE, _EMPTY = 1 / 256, 1e-5  # shares of the band and of the pilot's power
_LONGEST_REPEAT = 128  # periods


@dataclass(frozen=True, eq=False, kw_only=True)
class ReceiverConfig:
    """Made by `configure`. Fields that are not described here are the `ReceiverOptions` of their names.

    Attributes:
        has_delay_prior: the delay's prior was given, and is not only the pilot's.
        has_interval: the window was given as a time, which says nothing of how long the phase holds.
        noise_bandwidth: the band in which the SNR counts noise, if that is not the filter's.
        keeps_dwells: the tracking channel hands on its dwells, for an estimate of the whole channel.
        profiling: those dwells are all that is wanted, so an ambiguous peak is taken with a warning.
    """

    waveform: Waveform
    sample_rate: float
    prior: Prior
    bandwidth: float | None = None
    receiver_rate: float | None = None
    max_doppler: float | None = None
    carrier: float | None = None
    coherent_periods: int | None = None
    frequency_offset: float = 0.0
    invert_spectrum: bool = False
    remove_dc: bool | None = None
    pfa: float = 1e-3
    paths: int = 1
    first_path: bool = False
    remove_clutter: bool = False
    verbose: bool = False
    has_delay_prior: bool = False
    has_interval: bool = False
    noise_bandwidth: float | None = None
    keeps_dwells: bool = False
    profiling: bool = False

    @property
    def pilot(self) -> Pilot:
        return self.waveform.pilot

    @cached_property
    def sampling(self) -> ReceivedSampling:
        """One window at the receiver's rate, behind the front end's filter."""
        pilot, width = self.pilot, self.bandwidth or self.pilot.bandwidth
        rate = self._rate(width)
        periods = self.coherent_periods or pilot.coherent_periods
        sampling = ReceivedSampling(pilot.period, width, rate, periods, pilot.receive_filter)
        radio_has_filtered = (
            pilot.receive_filter is not None and self.bandwidth is None and rate == self.sample_rate
        )
        if radio_has_filtered or (self.sample_rate <= width * (1 + 1e-9) and whole(self.sample_rate / rate)):
            return sampling
        return replace(sampling, transition=self._transition(width))

    @cached_property
    def span(self) -> DopplerSpan:
        return doppler_span(
            self.waveform,
            self.max_doppler,
            self.prior.doppler_std,
            self.carrier,
            self.sampling.bandwidth,
            self.sample_rate,
        )

    @property
    def undersampled(self) -> bool:
        """Whether the capture's own rate is below the bandwidth."""
        return self.sample_rate < self.sampling.bandwidth * (1 - 1e-9)

    @property
    def is_passband(self) -> bool:
        """Whether the pilot was sent as real samples, with no tuner. Its band then has room at the edges."""
        return self.noise_bandwidth is not None

    @cached_property
    def power_per_hertz(self) -> float:
        """P/B, where P is the power while the pilot is on."""
        power = received_power(self.pilot, self.sampling) * self.waveform.period / self.waveform.gate
        return power / (self.noise_bandwidth or self.sampling.bandwidth)

    @cached_property
    def repeat(self) -> int:
        """The samples in the few periods that come nearest to a whole number of them."""
        lags = self.sampling.samples_per_period * np.arange(1, _LONGEST_REPEAT + 1)
        return max(1, round(float(lags[np.argmin(np.round(np.abs(lags - np.round(lags)), 7))])))

    @property
    def dc_frequency(self) -> float | None:
        """Where the capture's DC lands; None if the filter removes it or it is to be left."""
        frequency = self.frequency_offset if self.invert_spectrum else -self.frequency_offset
        frequency = (frequency + self.sample_rate / 2) % self.sample_rate - self.sample_rate / 2
        filtered = self.sampling.transition is not None and abs(frequency) > self.sampling.bandwidth / 2
        return None if self.remove_dc is False or filtered else frequency

    def form(self, doppler: float) -> Likelihood:
        """The pilot from its onset, as it arrives at this Doppler shift."""
        return Likelihood(self.waveform.from_onset, self._one_cycle, None, doppler)

    def window(self, *, fit_dc: bool, periods: int | None = None, doppler: float = 0.0) -> Likelihood:
        """The likelihood of so many periods; by default of one row's."""
        sampling = self.sampling
        if periods is not None and periods != sampling.periods:
            sampling = replace(sampling, periods=periods)
        return Likelihood(self.pilot, sampling, self.dc_frequency if fit_dc else None, doppler)

    def front_end(self, first_sample: int) -> FrontEnd:
        sampling = self.sampling
        return FrontEnd(
            self.sample_rate,
            sampling.rate,
            sampling.bandwidth if sampling.transition else max(sampling.bandwidth, self.sample_rate),
            self.pilot.period,
            frequency_offset=self.frequency_offset,
            invert_spectrum=self.invert_spectrum,
            first_sample=first_sample,
            transition=sampling.transition,
        )

    def with_pilot(self, given: Pilot) -> ReceiverConfig:
        """The same with another pilot in the place of `waveform.given`."""
        return replace(self, waveform=Waveform.of(given, self.waveform.period, self.waveform.is_burst))

    @cached_property
    def ungated(self) -> ReceiverConfig:
        """The same, but it takes a pulse together with the pause after it."""
        return replace(self, waveform=self.waveform.ungated()) if self.waveform.is_pulsed else self

    @cached_property
    def _one_cycle(self) -> ReceivedSampling:
        period = self.waveform.from_onset.period
        periods = math.ceil(LEAST_WINDOW_SAMPLES / (period * self.sampling.rate))
        return replace(self.sampling, period=period, periods=periods, open_edge=True)

    def _rate(self, bandwidth: float) -> float:
        rate, design, period = self.sample_rate, self.pilot.receiver_rate, self.pilot.period
        can_resample = self.sample_rate >= bandwidth  # aliased samples cannot be interpolated
        if self.receiver_rate is not None:
            rate = self.receiver_rate
        elif design is not None and design < rate and (can_resample or whole(rate / design)):
            rate = design
        repeats = (whole(rate * period * count) for count in range(1, _LONGEST_REPEAT + 1))
        if self.remove_clutter and can_resample and not any(repeats):
            return math.floor(rate * period) / period  # clutter must repeat sample for sample
        return rate

    def _transition(self, bandwidth: float) -> float:
        """Steep enough to spare the outermost harmonic, as far as a filter of 16 periods each way can be."""
        pilot = self.pilot
        filled = np.abs(pilot.frequencies[pilot.coefficients != 0])
        gap = (bandwidth / 2 - filled[filled < bandwidth / 2].max(initial=0)) * pilot.period
        steepest = 1.0 if self.is_passband or pilot.period * self.sample_rate >= 2**14 else 0.25
        transition = float(np.clip(gap, steepest, 1)) / pilot.period
        power = np.abs(pilot.coefficients) ** 2
        at_edge = np.abs(np.abs(pilot.frequencies) - bandwidth / 2) < _BAND_EDGE * bandwidth
        if power[at_edge].sum() < _EMPTY * power.sum():  # nothing to spare, and a shorter filter is faster
            return max(transition, _BAND_EDGE * bandwidth)
        return transition


def configure(
    pilot: Pilot, sample_rate: float, options: Mapping[str, object], is_sound: bool = False
) -> ReceiverConfig:
    """`options` are `ReceiverOptions`. Raises InputError for any that is unknown, or that cannot be met.

    With `is_sound`, a real pilot is measured by its upper side even if it reaches down to 0 Hz.
    """
    require_pilot(pilot)
    sample_rate, given = require_positive("sample_rate", sample_rate), given_options(options)
    waveform = _waveform(pilot, given)
    delay_std = given.get("delay_std", pilot.prior.delay_std)
    config = ReceiverConfig(
        waveform=waveform,
        sample_rate=sample_rate,
        prior=Prior(
            None if delay_std == "unknown" else delay_std, given.get("doppler_std", pilot.prior.doppler_std)
        ),
        bandwidth=_positive("bandwidth", given),
        receiver_rate=_receiver_rate(given, sample_rate),
        max_doppler=_max_doppler(given, sample_rate),
        carrier=_positive("carrier", given) or pilot.carrier,
        coherent_periods=_coherent_periods(given, waveform.period),
        frequency_offset=_frequency_offset(given, sample_rate),
        invert_spectrum=given.get("invert_spectrum", False),
        remove_dc=given.get("remove_dc"),
        pfa=_pfa(given),
        paths=_paths(given),
        first_path=given.get("first_path", False),
        remove_clutter=given.get("remove_clutter", False),
        verbose=given.get("verbose", False),
        has_delay_prior="delay_std" in given,
        has_interval="interval" in given,
    )
    config = _at_baseband(config, is_sound)
    _require_feasible(config)
    return config


def _waveform(pilot: Pilot, given: dict[str, Any]) -> Waveform:
    if not given.get("bursts"):
        return Waveform.of(pilot, given.get("pilot_period"))
    others = ["pilot_period", "interval", "coherent_periods", "first_path", "remove_clutter"]
    others += ["paths"] if given.get("paths", 1) != 1 else []
    for name in filter(given.get, others):
        flag = name.replace("_", "-")
        raise InputError(
            f"--bursts measures each arrival by itself; leave out --{flag}, or leave out --bursts"
        )
    return Waveform.of(pilot, 2 * pilot.period, is_burst=True)


def _at_baseband(config: ReceiverConfig, is_sound: bool) -> ReceiverConfig:
    """A real passband pilot becomes a complex one at a frequency offset, which is also its carrier."""
    band = upper_side(config.pilot) if is_sound else passband_of(config.pilot)
    if band is None or not band.is_meant(config.carrier, config.frequency_offset, config.bandwidth):
        return config
    return replace(
        config.with_pilot(band.received(config.sample_rate, config.bandwidth)),
        noise_bandwidth=config.bandwidth or band.pilot.bandwidth,
        frequency_offset=band.centre,
        carrier=band.centre,
    )


def _require_feasible(config: ReceiverConfig) -> None:
    _ = config.power_per_hertz, config.front_end(0)  # each refuses what it cannot do
    samples_per_period = config.sampling.samples_per_period
    if config.remove_clutter and not whole(config.repeat / samples_per_period):
        raise InputError(
            f"to remove clutter from an undersampled capture, up to {_LONGEST_REPEAT} periods must be a "
            f"whole number of samples, and one is {samples_per_period:.9g}; change the rate"
        )


def _positive(name: str, given: dict[str, Any]) -> float | None:
    return require_positive(name, given[name]) if name in given else None


def _receiver_rate(given: dict[str, Any], sample_rate: float) -> float | None:
    rate = given.get("receiver_rate")
    if not isinstance(rate, str):
        return _positive("receiver_rate", given)
    if rate != "full":
        raise InputError(f"receiver_rate is {rate!r}; give a rate in hertz, or 'full'")
    return sample_rate


def _max_doppler(given: dict[str, Any], sample_rate: float) -> float | None:
    if "max_doppler" not in given:
        return None
    span = require_finite("max_doppler", given["max_doppler"])
    if not 0 <= span <= sample_rate / 2:
        raise InputError(f"max_doppler is {span:g} Hz; it must lie between 0 and half the sample rate")
    return span


def _coherent_periods(given: dict[str, Any], period: float) -> int | None:
    count = given.get("coherent_periods")
    count = None if count is None else require_count("coherent_periods", count)
    interval = _positive("interval", given)
    if interval is None:
        return count
    if interval <= period / 2:
        raise InputError(
            f"the interval ({interval:g} s) is under one period ({period:g} s), "
            "and a row needs a whole period; raise it"
        )
    if count not in (None, round(interval / period)):
        raise InputError("interval and coherent_periods both set the window's length; give only one")
    return round(interval / period)


def _frequency_offset(given: dict[str, Any], sample_rate: float) -> float:
    offset = require_finite("frequency_offset", given.get("frequency_offset", 0.0))
    if abs(offset) > sample_rate:
        raise InputError(
            f"the frequency offset ({offset:g} Hz) is beyond the sample rate; "
            "give where the pilot sits in the capture, not its RF frequency"
        )
    return offset


def _pfa(given: dict[str, Any]) -> float:
    pfa = require_finite("pfa", given.get("pfa", ReceiverConfig.pfa))
    if not 0 < pfa < 1:
        raise InputError(f"pfa is a probability between 0 and 1, such as 1e-3, not {pfa:g}")
    return pfa


def _paths(given: dict[str, Any]) -> int:
    paths = require_count("paths", given.get("paths", 1))
    if paths > MAX_PATHS:
        raise InputError(f"paths is {paths}, over the limit of {MAX_PATHS}")
    return paths
