"""From a job and its radios to the keys of a scenario, each with its reason."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from scipy import fft

from ddsdr.errors import InputError, require_count, require_positive, warn
from ddsdr.limits import MAX_HARMONICS
from ddsdr.model.filters import Butterworth
from ddsdr.model.fourier import whole
from ddsdr.model.job import Job
from ddsdr.model.long_windows import MANY_PERIODS
from ddsdr.model.prior import Prior
from ddsdr.model.radio_limits import require_band_fits, require_receivable
from ddsdr.model.radios import USUAL_PASSBAND, Radio, Radios
from ddsdr.model.scenario import Scenario
from ddsdr.units import format_quantity

UNSHARED_CLOCK_ERROR = 50.0  # ppm, between two ordinary crystals
SPEED_OF_SOUND = 343.0  # m/s, in air at 20 °C

_RANGE_MARGIN = 1.25  # so that the furthest target stays clear of the wrap to zero
_GOOD_HARMONICS, _LEAST_HARMONICS = 128, 32
_GOOD_SLIP, _MOST_SLIP = 0.5, 1.0  # resolution cells by which the delay moves within one period
_MOST_DOPPLER_SHARE = 0.1  # of the band
_MOST_NOTCH_SHARE = 0.125
_LOW_SIDELOBE_DB, _HARMONICS_FOR_IT = -10.0, 50  # that many for each fold of the band
_FEW_PERIODS_PAPR_DB = 3.0


def plan_scenario(given: Mapping[str, Any], job: Job | None, radios: Radios | None) -> Scenario:
    """The scenario for a job, a pair of radios or both. `given` holds arguments of `Scenario`, which win."""
    plan = _Plan(given, job, radios)
    plan.choose_rate()
    if job is not None:
        plan.choose_doppler(job)
        plan.choose_period(job)
        plan.choose_limits()
    plan.choose_empty_bands()
    scenario = Scenario(**plan.keys, job=job, radio=radios, reasons=tuple(plan.reasons.items()))
    if radios is not None:
        require_band_fits(scenario)
    return scenario


def doppler_guard(max_doppler: float | None, period: float) -> float:
    """The width to keep empty at each edge of the band: the shift, and the receiver's own filter's skirt."""
    return max_doppler + 0.5 / period if max_doppler else 0.0


class _Plan:
    def __init__(self, given: Mapping[str, Any], job: Job | None, radios: Radios | None) -> None:
        self.keys, self.reasons = dict(given), dict[str, str]()
        self.job, self.radios = job, radios
        for key in ("bandwidth", "carrier", "period", "receiver_rate", "max_doppler"):
            if key in given:
                require_positive(key, given[key])
        self.bandwidth: float = given["bandwidth"]
        self.carrier: float = given["carrier"]
        self.flat_width = math.inf  # what both ends pass without loss
        if radios is not None:
            for radio in (radios.transmitter, radios.receiver):
                self._check_tuning(radio)

    def derive(self, key: str, value: Any, reason: str) -> Any:
        """The key's value: the user's if there is one, else this."""
        if key not in self.keys:
            self.keys[key], self.reasons[key] = value, reason
        return self.keys[key]

    def choose_rate(self) -> None:
        if self.radios is None:
            reason = f"an ordinary radio passes {USUAL_PASSBAND:.0%} of its rate"
            rate = self.derive("receiver_rate", self.bandwidth / USUAL_PASSBAND, reason)
            self.flat_width = USUAL_PASSBAND * rate if rate >= self.bandwidth else math.inf
            return
        radio = self.radios.receiver
        rate = radio.rate_for(radio.span(self.bandwidth, self.carrier))
        if radio.sound:
            step = math.floor(USUAL_PASSBAND * rate / self.bandwidth)
            step = next(each for each in range(max(step, 1), 0, -1) if whole(rate / each))
            self.derive("receiver_rate", rate / step, f"the band, taken down from {_rate(rate)} of sound")
            return
        holds = "the lowest whose flat part holds the band" if radio.passes(self.bandwidth, rate) else ""
        rate = self.derive("receiver_rate", rate, f"of the {radio.label}'s rates, {holds or 'the highest'}")
        if not radio.rates[0] <= rate <= radio.rates[-1]:
            warn(
                f"receiver_rate is {_rate(rate)}, and the {radio.label} is known to work from "
                f"{_rate(radio.rates[0])} to {_rate(radio.rates[-1])}"
            )
        self._fit_receiver(radio, rate)
        sender = self.radios.transmitter_setting(self.bandwidth, self.carrier, rate)
        self._fit_transmitter(sender.radio, sender.rate)

    def choose_doppler(self, job: Job) -> None:
        motion, clock = self.carrier * job.motion_drift, self.carrier * job.clock_drift
        reason = f"{_hertz(motion)} from max_speed"
        reason += f" and {_hertz(clock)} from {job.clock_error:g} ppm of clock error" if clock else ""
        most = _MOST_DOPPLER_SHARE * self.bandwidth
        if "max_doppler" not in self.keys and motion + clock > most:
            cures = [f"widen the bandwidth to {_hertz(_above((motion + clock) / _MOST_DOPPLER_SHARE))}"]
            if motion < most:
                ppm = _below((most - motion) / self.carrier * 1e6)
                cures.append(f"lower job.clock_error to {ppm:g} ppm")
            if clock < most:
                speed = _below(job.max_speed * (most - clock) / motion)
                cures.append(f"lower job.max_speed to {format_quantity(speed, 'm/s')}")
            raise InputError(f"a shift of {reason} is over a tenth of the band; {_either(cures)}")
        if motion + clock < job.update_rate / 2:
            reason = f"half a resolution cell, which covers the {reason}"
        self.derive("max_doppler", _above(max(motion + clock, job.update_rate / 2)), reason)

        prior = self.keys.get("prior", Prior())
        if prior.delay_std is None:
            self.reasons["delay_std"] = "the two ends do not start together, so any delay may come"
        if prior.doppler_std is None:
            least = job.update_rate / 100
            self.keys["prior"] = replace(prior, doppler_std=_above(max(motion / 3, least)))
            self.reasons["doppler_std"] = (
                "a third of max_speed's shift; clock error is searched for, and is no part of it"
                if motion / 3 >= least
                else "a hundredth of a resolution cell, since next to nothing moves"
            )

    def choose_period(self, job: Job) -> None:
        interval = 1 / job.update_rate
        if "period" not in self.keys:
            periods = require_count("coherent_periods", self.keys.get("coherent_periods", 1))
            self.derive("period", *self._period(job, interval / periods))
        period = self.keys["period"]
        if period < job.max_delay:
            warn(
                f"with a period of {_seconds(period)} the range repeats after "
                f"{_metres(period * job.range_per_delay)}, short of job.max_range; remove period to derive it"
            )
        periods = max(1, math.floor(interval / period * (1 + 1e-9)))
        reason = f"the periods in one row at {_hertz(job.update_rate)}"
        if self.derive("coherent_periods", periods, reason) * period > 1.01 * interval:
            warn(
                f"a row takes {_seconds(self.keys['coherent_periods'] * period)}, too long for "
                "job.update_rate; remove period and coherent_periods to derive them"
            )

    def choose_limits(self) -> None:
        if self.keys.get("method", "direct") != "direct":
            return
        if self.keys["coherent_periods"] >= MANY_PERIODS:
            self.derive("delay_weight", 1.0, "over many periods, the pilot's shape does nothing for Doppler")
        else:
            reason = "over few periods, a little peaking still helps Doppler"
            self.derive("max_papr_db", _FEW_PERIODS_PAPR_DB, reason)
        folds = max(2.0, self.bandwidth / self.keys["receiver_rate"])
        if self.keys["period"] * self.bandwidth >= _HARMONICS_FOR_IT * folds:
            self.derive("max_sidelobe_db", _LOW_SIDELOBE_DB, "no false peak anywhere in the search")

    def choose_empty_bands(self) -> None:
        shift = self.keys.get("max_doppler", 0.0)
        outside = max(0.0, self.bandwidth - self.flat_width) / 2
        reasons = ["max_doppler must not push the pilot into the filter's edge"] if shift else []
        reasons += [f"only {_hertz(self.flat_width)} of the band is flat"] if outside else []
        if reasons:
            guard = doppler_guard(shift, self.keys["period"]) + outside
            self.derive("guard_band", _above(guard), ", and ".join(reasons))
        spike = max(self.radios.transmitter.dc_width, self.radios.receiver.dc_width) if self.radios else 0.0
        most = _MOST_NOTCH_SHARE * self.bandwidth
        if spike and spike + 2 * shift <= most:
            reason = "clear of the radios' leak and offset at 0 Hz"
            self.derive("dc_notch", spike + 2 * shift, reason + (", at any Doppler shift" if shift else ""))
        elif spike:
            self.derive("dc_notch", min(spike, most), "clear of the transmitter's leak at 0 Hz")

    def _check_tuning(self, radio: Radio) -> None:
        low, high = radio.tuning
        edge = self.bandwidth / 2 if radio.sound else 0.0
        if not low <= self.carrier - edge <= self.carrier + edge <= high:
            raise InputError(
                f"the {radio.label} works from {_hertz(low)} to {_hertz(high)}; move the carrier "
                f"({_hertz(self.carrier)}){', with its band,' if edge else ''} inside that"
            )

    def _fit_receiver(self, radio: Radio, rate: float) -> None:
        require_receivable(radio, rate, self.bandwidth, self.carrier)
        if not radio.undersamples_at(self.carrier) or radio.passes(self.bandwidth, rate):
            self._keep_flat(radio, rate)
            return
        width = radio.filter_for(self.bandwidth, rate)
        if radio.filter_order:
            reason = f"a model of the {radio.label}'s analog filter, which shapes what aliases"
            self.derive("receive_filter", Butterworth(radio.filter_order, width), reason)

    def _fit_transmitter(self, radio: Radio, rate: float) -> None:
        if self.bandwidth > rate:
            raise InputError(
                f"the {radio.label} transmits {_rate(rate)}, so {_hertz(self.bandwidth)} does not fit; "
                f"lower the bandwidth to {_hertz(radio.passband * rate)}"
            )
        self._keep_flat(radio, rate)

    def _keep_flat(self, radio: Radio, rate: float) -> None:
        self.flat_width = min(self.flat_width, radio.passband * rate * (1 + 1e-9))

    def _period(self, job: Job, interval: float) -> tuple[float, str]:
        """The shortest round period that reaches the range, with enough harmonics if there is time."""
        reach = _RANGE_MARGIN * job.max_delay
        drift = job.motion_drift + job.clock_drift
        one_cell = 1 / (self.bandwidth * drift) if drift else math.inf
        self._check_period(job, reach, interval, _MOST_SLIP * one_cell)
        roomy = min(_GOOD_HARMONICS / self.bandwidth, _GOOD_SLIP * one_cell, interval)
        shortest = max(reach, _LEAST_HARMONICS / self.bandwidth)
        period = self._round_period(max(shortest, roomy), shortest, min(interval, _MOST_SLIP * one_cell))
        covered = f"max_range takes {_seconds(job.max_delay)}"
        if reach >= roomy:
            return period, f"{covered}; this leaves a margin, in whole samples"
        return period, f"{covered}, but low sidelobes and peaks need more harmonics than that holds"

    def _check_period(self, job: Job, reach: float, interval: float, steady: float) -> None:
        def shorter_range(period: float) -> str:
            return f"lower job.max_range to {_metres(_below(job.max_range * period / reach))}"

        fewest = _LEAST_HARMONICS / self.bandwidth
        needs = f"job.max_range needs a period of {_seconds(reach)}"
        if fewest > reach:
            needs = f"a pilot {_hertz(self.bandwidth)} wide needs a period of {_seconds(fewest)}"
        needed = max(reach, fewest)
        if needed > interval:
            cures = [f"lower job.update_rate to {_hertz(_below(job.update_rate * interval / needed))}"]
            if fewest <= interval:
                cures.append(shorter_range(interval))
            elif reach <= interval:
                cures.append(f"widen the bandwidth to {_hertz(_above(_LEAST_HARMONICS / interval))}")
            raise InputError(f"{needs}, and job.update_rate leaves {_seconds(interval)}; {_either(cures)}")
        if needed > steady:
            cures = [shorter_range(steady)] if fewest <= steady else []
            if (narrower := _below(self.bandwidth * steady / needed)) * reach >= _LEAST_HARMONICS:
                cures.append(f"narrow the bandwidth to {_hertz(narrower)}")
            spare = (job.motion_drift + job.clock_drift) * steady / needed
            if spare > job.clock_drift:
                speed = _below((spare - job.clock_drift) * job.range_per_delay)
                cures.append(f"lower job.max_speed to {format_quantity(speed, 'm/s')}")
            if spare > job.motion_drift:
                cures.append(f"lower job.clock_error to {_below((spare - job.motion_drift) * 1e6):g} ppm")
            raise InputError(
                f"{needs}, in which speed and clock error move the delay by over a resolution cell; "
                f"{_either(cures or ['lower job.max_speed and job.clock_error'])}"
            )
        if 2 * reach * self.bandwidth > MAX_HARMONICS:
            longest = MAX_HARMONICS / (2 * self.bandwidth)
            raise InputError(
                f"{needs}, which holds too many harmonics; {shorter_range(longest)}, or narrow the bandwidth"
            )

    def _round_period(self, wanted: float, shortest: float, longest: float) -> float:
        """Near `wanted`: whole samples at both ends, a round figure and a quick FFT, as far as can be."""
        rate = self.keys["receiver_rate"]
        clocks = []
        if self.radios is not None:
            clocks.append(self.radios.transmitter_setting(self.bandwidth, self.carrier, rate).rate)
            clocks += [self.carrier] if self.radios.receiver.sound else []

        def flaws(count: int) -> tuple[bool, bool, bool, float]:
            period = count / rate
            return (
                not all(whole(period * clock) for clock in clocks),
                period < wanted * (1 - 1e-9),
                not math.isclose(period, float(f"{period:.1e}")),
                abs(period - wanted),
            )

        low = math.ceil(max(shortest, wanted / 1.5) * rate * (1 - 1e-9))
        high = math.floor(min(longest, 1.5 * wanted) * rate * (1 + 1e-9))
        counts = {fft.next_fast_len(count) for count in range(low, high + 1, max(1, (high - low) // 2000))}
        fitting = sorted(count for count in counts if count <= high) or [max(high, 1)]
        return float(f"{min(fitting, key=flaws) / rate:.15g}")


def _above(value: float) -> float:
    """Rounded up to three digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / step * (1 - 1e-12)) * step:.3g}")


def _below(value: float) -> float:
    """Rounded down to two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / step) * step:.2g}")


def _either(cures: list[str]) -> str:
    return ", or ".join(cures)


def _hertz(frequency: float) -> str:
    return format_quantity(frequency, "Hz", 4)


def _rate(rate: float) -> str:
    return format_quantity(rate, "S/s", 6)


def _seconds(time: float) -> str:
    return format_quantity(time, "s")


def _metres(distance: float) -> str:
    return format_quantity(distance, "m")
