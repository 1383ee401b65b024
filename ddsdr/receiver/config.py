"""The receiver's options, checked and filled in from the pilot."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft

from ddsdr.errors import InputError, require_count, require_finite, require_flag, require_positive
from ddsdr.limits import MAX_PATHS
from ddsdr.model.arrays import Array, all_finite
from ddsdr.model.baseband import FASTEST_PATH, passband_of
from ddsdr.model.fourier import whole
from ddsdr.model.pilot import Pilot, received_power
from ddsdr.model.prior import Prior
from ddsdr.model.pulses import Pulse, pulse_train
from ddsdr.model.sampling import LEAST_WINDOW_SAMPLES
from ddsdr.receiver.fit.likelihood import Likelihood, ReceivedSampling
from ddsdr.receiver.front.frontend import FrontEnd

PRIOR_REACH = 6.0  # standard deviations
USUAL_MAX_DOPPLER = 15e3  # a 10 ppm oscillator at 1.5 GHz
SPAN_SIGMAS = 5.0  # a shift this far past max_doppler lies outside it
CLOCK_ERROR_STD = 30e-6
CRYSTAL_ERROR = 50e-6  # between two ordinary radios
_TWIN_LIKENESS = 0.6  # in amplitude
_MOST_TWIN_SHIFTS, _SHIFTS_AT_ONCE = 63, 8
_QUICK_CELLS, _SLOW_CELLS = 2**20, 2**26  # of a search
_LONGEST_SUM = 2**19  # samples
_EDGE, _EMPTY = 1 / 256, 1e-5  # shares of the band and of the pilot's power
_SMEAR = 2.0  # cells
_MOST_PULSES = 4
_LONGEST_REPEAT = 128  # periods
_CLUTTER_SECONDS, _CLUTTER_WINDOWS, _CLUTTER_SAMPLES = 0.25, 8, 2**23


@dataclass(frozen=True, eq=False)
class ReceiverConfig:
    """The options that `Receiver`, `estimate` and `acquire` share; `ReceiverOptions` describes them."""

    pilot: Pilot
    sample_rate: float
    bandwidth: float | None = None
    receiver_rate: float | str | None = None
    delay_std: float | str | None = None
    doppler_std: float | None = None
    max_doppler: float | None = None
    carrier: float | None = None
    coherent_periods: int | None = None
    interval: float | None = None
    frequency_offset: float = 0.0
    invert_spectrum: bool = False
    remove_dc: bool | None = None
    pfa: float = 1e-3
    paths: int = 1
    first_path: bool = False
    remove_clutter: bool = False
    pilot_period: float | None = None
    bursts: bool = False
    given: Pilot = field(init=False)  # `pilot`, before a pulse was padded to its period
    filled_band: float | None = None  # set for a real passband pilot: its SNR counts the noise in this

    def __post_init__(self) -> None:
        if not isinstance(self.pilot, Pilot):
            raise InputError("the pilot must be a Pilot: use read_pilot(path) or Pilot.from_samples(x, rate)")
        require_positive("sample_rate", self.sample_rate)
        for name in ("invert_spectrum", "remove_dc", "first_path", "remove_clutter", "bursts"):
            require_flag(name, getattr(self, name))
        self._pad_pulse()
        if self.interval is not None:
            periods = require_positive("interval", self.interval) / self.pilot.period
            if periods < 0.5:
                raise InputError(
                    f"the interval ({self.interval:g} s) is under one period ({self.pilot.period:g} s), "
                    "and a row needs a whole period; raise it"
                )
            if self.coherent_periods not in (None, round(periods)):
                raise InputError("interval and coherent_periods both set the window's length; give only one")
            object.__setattr__(self, "coherent_periods", round(periods))
        if self.coherent_periods is not None:
            object.__setattr__(
                self, "coherent_periods", require_count("coherent_periods", self.coherent_periods)
            )
        object.__setattr__(self, "paths", require_count("paths", self.paths))
        carrier = self.pilot.carrier if self.carrier is None else require_positive("carrier", self.carrier)
        object.__setattr__(self, "carrier", carrier)
        if not 0 < require_finite("pfa", self.pfa) < 1:
            raise InputError(f"pfa is a probability between 0 and 1, such as 1e-3, not {self.pfa:g}")
        if self.paths > MAX_PATHS:
            raise InputError(f"paths is {self.paths}, over the limit of {MAX_PATHS}")
        if abs(require_finite("frequency_offset", self.frequency_offset)) > self.sample_rate:
            raise InputError(
                f"the frequency offset ({self.frequency_offset:g} Hz) is beyond the sample rate; "
                "give where the pilot sits in the capture, not its RF frequency"
            )
        if (
            self.max_doppler is not None
            and not 0 <= require_finite("max_doppler", self.max_doppler) <= self.sample_rate / 2
        ):
            raise InputError(
                f"max_doppler is {self.max_doppler:g} Hz; it must lie between 0 and half the sample rate"
            )
        self._take_passband()
        _ = self.prior, self.power_per_hertz, self.front_end(0)
        if self.remove_clutter and not whole(self.repeat / self.sampling.samples_per_period):
            raise InputError(
                f"to remove clutter from an undersampled capture, up to {_LONGEST_REPEAT} periods must be a "
                f"whole number of samples, and one is {self.sampling.samples_per_period:.9g}; change the rate"
            )

    def _pad_pulse(self) -> None:
        object.__setattr__(self, "given", self.pilot)
        if self.bursts:
            others = ("pilot_period", "interval", "coherent_periods", "first_path", "remove_clutter")
            for name in [name for name in others if getattr(self, name)] + ["paths"] * (self.paths != 1):
                raise InputError(
                    f"--bursts measures each arrival by itself; leave out --{name.replace('_', '-')}"
                )
            object.__setattr__(
                self, "pilot", replace(pulse_train(self.pilot, 2 * self.pilot.period), coherent_periods=1)
            )
        elif self.pilot_period is not None:
            object.__setattr__(self, "pilot", pulse_train(self.pilot, self.pilot_period))

    def require_alignable(self) -> None:
        for name in ("first_path", "bursts"):
            if getattr(self, name):
                raise InputError(
                    f"--aligned estimates each window by itself, which --{name.replace('_', '-')} cannot; "
                    "leave out one of them"
                )

    def _take_passband(self) -> None:
        """A real passband pilot becomes a complex one at a frequency offset, which is also its carrier."""
        band = passband_of(self.pilot)
        width = None if self.bandwidth is None else require_positive("bandwidth", self.bandwidth)
        if band is None or not band.is_meant(self.carrier, self.frequency_offset, width):
            return
        pilot = band.received(self.sample_rate, width)
        for name, value in (
            ("pilot", pilot),
            ("given", pilot),
            ("filled_band", width or band.pilot.bandwidth),
            ("frequency_offset", band.centre),
            ("carrier", band.centre),
        ):
            object.__setattr__(self, name, value)

    @cached_property
    def prior(self) -> Prior:
        delay_std: Any = self.pilot.prior.delay_std if self.delay_std is None else self.delay_std
        doppler_std = self.pilot.prior.doppler_std if self.doppler_std is None else self.doppler_std
        return Prior(None if delay_std == "unknown" else delay_std, doppler_std)

    @cached_property
    def sampling(self) -> ReceivedSampling:
        pilot = self.pilot
        width = pilot.bandwidth if self.bandwidth is None else require_positive("bandwidth", self.bandwidth)
        periods = pilot.coherent_periods if self.coherent_periods is None else self.coherent_periods
        rate = self._receiver_rate(width)
        lags = rate * pilot.period * np.arange(1, _LONGEST_REPEAT + 1)
        if self.remove_clutter and self.sample_rate >= width and not any(map(whole, lags.tolist())):
            rate = math.floor(rate * pilot.period) / pilot.period  # clutter must repeat sample for sample
        sampling = ReceivedSampling(pilot.period, width, rate, periods, pilot.receive_filter)
        radio_has_filtered = (
            pilot.receive_filter is not None and self.bandwidth is None and rate == self.sample_rate
        )
        if radio_has_filtered or (self.sample_rate <= width * (1 + 1e-9) and whole(self.sample_rate / rate)):
            return sampling
        # Steep enough to spare the outermost harmonic, as far as a filter of 16 periods each way can be.
        inside = np.abs(pilot.frequencies[pilot.coefficients != 0])
        gap = (width / 2 - inside[inside < width / 2].max(initial=0)) * pilot.period
        steepest = 0.25 if pilot.period * self.sample_rate < 2**14 else 1.0
        transition = float(np.clip(gap, steepest, 1)) / pilot.period
        power = np.abs(pilot.coefficients) ** 2
        if power[np.abs(np.abs(pilot.frequencies) - width / 2) < _EDGE * width].sum() < _EMPTY * power.sum():
            transition = max(
                transition, _EDGE * width
            )  # nothing to spare there, and a shorter filter is faster
        return replace(sampling, transition=transition)

    @property
    def undersampled(self) -> bool:
        return self.sample_rate < self.sampling.bandwidth * (1 - 1e-9)

    @cached_property
    def power_per_hertz(self) -> float:
        """P/B, where P is the power while the pilot is on."""
        power = received_power(self.pilot, self.sampling) * self.pilot.period / self.gate
        return power / (self.filled_band or self.sampling.bandwidth)

    @cached_property
    def doppler_span(self) -> float:
        """The search covers ± this many hertz."""
        if self.max_doppler is not None:
            return self.max_doppler
        carrier = self.carrier or 0.0
        walking = self._walking_shift
        if walking > CRYSTAL_ERROR * carrier:
            walking = min(
                walking, 0.45 * self.first_ambiguity / (self.pilot.period if self.has_ridge else self.gate)
            )
        wanted = self.pilot.max_doppler or max(CRYSTAL_ERROR * carrier, walking)
        return max(self.likely_span, min(wanted, self.sampling.bandwidth / 2, self.sample_rate / 2))

    @property
    def possible_span(self) -> float:
        """Where a track may go. For a chirp of sound that is further than the search can look."""
        return (
            self.doppler_span if self.max_doppler is not None else max(self.doppler_span, self._walking_shift)
        )

    @property
    def _walking_shift(self) -> float:
        return (self.carrier or 0.0) * FASTEST_PATH / (self.pilot.propagation_speed or np.inf)

    @cached_property
    def likely_span(self) -> float:
        """Where the pilot lies if the radios share a clock: the prior's reach, or `max_doppler`."""
        if self.max_doppler is not None:
            return self.max_doppler
        if self.has_ridge and not self.bursts:
            return max(PRIOR_REACH * (self.prior.doppler_std or 0.0), 0.45 / self.pilot.period)
        spacing = 1 / self.gate
        if self.prior.doppler_std is not None:
            return max(PRIOR_REACH * self.prior.doppler_std, 0.45 * spacing)
        wanted = min(USUAL_MAX_DOPPLER, 32 * spacing, self.sampling.bandwidth / 8)
        return max(0.45 * spacing, min(wanted, 0.45 * spacing * self.first_ambiguity))

    def search_spans(self, coherent: int) -> list[float]:
        """The spans to search in turn. Where the whole one is slow, a likelier part of it comes first."""
        near, whole_span = self.likely_span, self.doppler_span
        cells = 16 * coherent * whole_span * self.pilot.period**2 * self.pilot.bandwidth
        return (
            [near, whole_span]
            if self.pulse is None and cells > _QUICK_CELLS and near < whole_span / 3
            else [whole_span]
        )

    def smears(self, periods: int, doppler: float) -> bool:
        """Whether the drift that goes with this Doppler shift would smear a search so long."""
        drift = doppler / (self.carrier or np.inf)
        return self.pulse is None and drift * periods * self.pilot.period * self.pilot.bandwidth > _SMEAR

    @property
    def longest_sum(self) -> int:
        """The most periods that a search sums in phase; or of pulses, in power."""
        if self.pulse is not None:
            return int(
                np.clip(1 / (self.drift_std * self.pilot.period * self.pilot.bandwidth), 1, _MOST_PULSES)
            )
        cells = 16 * self.likely_span * self.pilot.period**2 * self.pilot.bandwidth
        return max(1, int(min(_LONGEST_SUM / self.sampling.samples_per_period, _SLOW_CELLS / max(cells, 1))))

    @cached_property
    def pulse(self) -> Pulse | None:
        """None if the pilot fills its period. A design's quiet part is meant to be sent."""
        pulse = Pulse.inside(self.given) if self.given.scenario is None else None
        return pulse or (None if self.pilot is self.given else Pulse.whole(self.given))

    @property
    def onset(self) -> float:
        """When in its period the pilot begins, in seconds."""
        return 0.0 if self.pulse is None else self.pulse.onset

    @property
    def gate(self) -> float:
        """How long it lasts."""
        return self.pilot.period if self.pulse is None else self.pulse.duration

    @property
    def has_ridge(self) -> bool:
        return self.pulse is not None and self.pulse.has_ridge

    def form(self, doppler: float) -> Likelihood:
        """The pilot from its onset, as it arrives at this shift."""
        return Likelihood(*self._one_cycle, None, doppler)

    @cached_property
    def _one_cycle(self) -> tuple[Pilot, ReceivedSampling]:
        pilot = self.pilot if self.pulse is None else self.pulse.padded(self.pilot)
        periods = math.ceil(LEAST_WINDOW_SAMPLES / (pilot.period * self.sampling.rate))
        return pilot, replace(self.sampling, period=pilot.period, periods=periods, open_edge=True)

    @cached_property
    def repeat(self) -> int:
        """The samples in the few periods that come nearest to a whole number of them."""
        lags = self.sampling.samples_per_period * np.arange(1, _LONGEST_REPEAT + 1)
        return max(1, round(float(lags[np.argmin(np.round(np.abs(lags - np.round(lags)), 7))])))

    @property
    def clutter_frame(self) -> float:
        """The seconds over which what stands still is averaged."""
        rate = self.sampling.rate
        wanted = max(_CLUTTER_SECONDS, _CLUTTER_WINDOWS * self.sampling.duration)
        return max(min(wanted, _CLUTTER_SAMPLES / rate), 2 * _CLUTTER_WINDOWS * self.repeat / rate)

    @cached_property
    def is_real(self) -> bool:
        """Whether the pilot equals its mirror image."""
        waveform = self.pilot.samples(2 * self.pilot.coefficients.size / self.pilot.period)
        return bool(abs(np.mean(waveform**2)) > 0.999 * self.pilot.power)

    @property
    def drift_std(self) -> float:
        """How fast the delay may change: by clock error, or by the motion that the span allows."""
        return max(CLOCK_ERROR_STD, min(self.possible_span / (self.carrier or np.inf), 0.01))

    @property
    def name(self) -> str:
        """The pilot, in a message."""
        return f"the pilot {self.pilot.name!r}" if self.pilot.name else "the pilot"

    @property
    def dc_frequency(self) -> float | None:
        """Where the capture's DC lands; None if the filter removes it or it is to be left."""
        frequency = self.frequency_offset if self.invert_spectrum else -self.frequency_offset
        frequency = (frequency + self.sample_rate / 2) % self.sample_rate - self.sample_rate / 2
        filtered = self.sampling.transition is not None and abs(frequency) > self.sampling.bandwidth / 2
        return None if self.remove_dc is False or filtered else frequency

    def window(self, *, fit_dc: bool, periods: int | None = None, doppler: float = 0.0) -> Likelihood:
        sampling = (
            self.sampling
            if periods in (None, self.sampling.periods)
            else replace(self.sampling, periods=periods or 1)
        )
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

    def require_signal(self, count: int, any_nonzero: bool, periods: int) -> None:
        needed = (self.gate if self.bursts else periods * self.pilot.period) * self.sample_rate
        if count < round(needed):
            what = "one period" if periods == 1 else f"{periods} coherent periods"
            raise InputError(
                f"the capture's {count:,} samples are shorter than {what} of the pilot ({needed:,.0f} "
                "samples); record for longer, and check the sample rate and the pilot"
            )
        if not any_nonzero:
            raise InputError("the capture's samples are all zero; check the radio's gain and the channel")

    def _receiver_rate(self, bandwidth: float) -> float:
        if self.receiver_rate == "full":
            return self.sample_rate
        if isinstance(self.receiver_rate, str):
            raise InputError(f"receiver_rate is {self.receiver_rate!r}; give a rate in hertz, or 'full'")
        if self.receiver_rate is not None:
            return require_positive("receiver_rate", self.receiver_rate)
        design = self.pilot.receiver_rate
        if design is None or design >= self.sample_rate:
            return self.sample_rate
        # Aliased samples cannot be interpolated.
        return (
            design if self.sample_rate >= bandwidth or whole(self.sample_rate / design) else self.sample_rate
        )

    @property
    def needs_drift(self) -> bool:
        """Whether it may take the delay's drift to choose among the pilot's Doppler twins."""
        return bool(self.carrier) and self.pulse is None and math.isfinite(self.first_ambiguity)

    @cached_property
    def first_ambiguity(self) -> float:
        """The least shift, in turns over the gate, that looks like a delay, as it does for chirps."""
        pilot = (
            self.pilot if self.pulse is None else Pilot.from_samples(self.pulse.samples, 1 / self.pulse.step)
        )
        coefficients = (pilot.coefficients / math.sqrt(pilot.power)).astype(np.complex64)
        count = coefficients.size
        shifted = sliding_window_view(np.pad(coefficients, (0, _MOST_TWIN_SHIFTS + _SHIFTS_AT_ONCE)), count)
        for first in range(1, min(_MOST_TWIN_SHIFTS + 2, count), _SHIFTS_AT_ONCE):
            overlaps = shifted[first : first + _SHIFTS_AT_ONCE] * coefficients.conj()
            peaks = np.abs(fft.fft(overlaps, fft.next_fast_len(2 * count, real=True))).max(axis=1)
            if peaks.max() > _TWIN_LIKENESS:
                return first + int(np.argmax(peaks > _TWIN_LIKENESS))
        return np.inf


def burst_block(rate: float) -> int:
    """The samples that are searched for bursts at a time."""
    return int(min(2**16, 0.05 * rate))


def checked_samples(samples: ArrayLike, first_index: int) -> Array:
    """One channel of finite complex64 samples."""
    given = np.asarray(samples)
    if given.ndim != 1 or given.dtype.kind not in "iufc":
        raise InputError(f"samples must be one row of numbers, not {given.dtype} of shape {given.shape}")
    with np.errstate(over="ignore"):
        values = np.require(
            given, np.complex64, ("C", "A", "W", "E")
        )  # other kinds of array would each be compiled for
    if not all_finite(values):
        raise InputError(
            f"sample {first_index + int(np.argmin(np.isfinite(values))):,} is NaN or infinite; "
            "check the capture's datatype, or pick an intact part of it"
        )
    return values
