"""What `ddsdr design` says of a pilot: what was derived, what it can measure, and at what SNR."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from dataclasses import replace

from ddsdr.design.direct import PAPR, PAPR_AIMS_DB, SIDELOBE, aims_at_low_papr, limits_of
from ddsdr.design.ordinary import ordinary_pilot
from ddsdr.errors import InputError, warn
from ddsdr.model.filters import Butterworth
from ddsdr.model.job import range_per_delay
from ddsdr.model.pilot import Pilot
from ddsdr.model.prior import Prior
from ddsdr.model.radio_limits import undersampling_obstacle
from ddsdr.model.scenario import Scenario, radio_settings
from ddsdr.theory.ambiguity import BLIND_SIDELOBE_DB, worst_sidelobe_db
from ddsdr.theory.bounds import bounds
from ddsdr.theory.outliers import predict_errors, search_prior
from ddsdr.theory.reference import chi_db, reference_applies
from ddsdr.theory.undersampling import faster_sampling_gain, widening_gain
from ddsdr.units import format_quantity

_WIDTH, _LABEL, _CELL = 100, 30, 16
_WORTH_SAYING_DB = 0.5
_UNITS = {
    "receiver_rate": "S/s",
    "period": "s",
    "delay_std": "s",
    "max_papr_db": "dB",
    "max_sidelobe_db": "dB",
    **dict.fromkeys(("max_doppler", "doppler_std", "guard_band", "dc_notch"), "Hz"),
}


def derived_keys(scenario: Scenario) -> list[str]:
    """Each key that the job and the radios gave, with its value and its reason."""

    def shown(key: str) -> str:
        value = getattr(scenario.prior if hasattr(scenario.prior, key) else scenario, key)
        if isinstance(value, Butterworth):
            return f"order {value.order}, {format_quantity(value.bandwidth, 'Hz')}"
        if value is None:
            return "unknown"
        return format_quantity(value, _UNITS[key], 6) if key in _UNITS else f"{value:,.0f}"

    lines = ["Derived; give a key in the scenario to change it"]
    for key, reason in scenario.reasons:
        lines += _beside(f"  {key:<18}{shown(key):<16} ", reason)
    return lines


def pilot_report(pilot: Pilot, scenario: Scenario, on_step: Callable[[], object]) -> list[list[str]]:
    """Paragraphs of lines. `on_step` shows the progress of a second design, for comparison."""
    threshold_db = _threshold_db(pilot, scenario)
    paragraphs = [
        _heading(pilot, scenario),
        _figures(pilot, scenario, threshold_db),
        _snr_needed(scenario, threshold_db) + _shape(pilot, scenario),
        _beside("Clocks".ljust(_LABEL), _clocks(pilot, scenario, threshold_db))
        + _beside("Undersampling".ljust(_LABEL), _undersampling(pilot, scenario, threshold_db, on_step)),
    ]
    return [lines for lines in paragraphs if lines]


def _heading(pilot: Pilot, scenario: Scenario) -> list[str]:
    sampling = scenario.sampling()
    periods = f"{sampling.periods:,} period{'s' * (sampling.periods != 1)}"
    return [
        f"Pilot by the {scenario.method} method: {format_quantity(pilot.period, 's', 6)} period, "
        f"{format_quantity(pilot.bandwidth, 'Hz', 6)} wide, "
        f"{(pilot.coefficients != 0).sum():,} of {pilot.coefficients.size:,} harmonics",
        f"Window: {periods}, {sampling.length:,} samples at {format_quantity(sampling.rate, 'S/s', 6)}; "
        f"rows at {format_quantity(1 / sampling.duration, 'Hz', 4)}",
    ]


def _figures(pilot: Pilot, scenario: Scenario, threshold_db: float | None) -> list[str]:
    metres = range_per_delay(pilot.two_way, pilot.propagation_speed)

    def row(label: str, delay: float, doppler: float, *, sign: str = "", per: str = "") -> list[str]:
        cells = [label, format_quantity(delay, "s") + per, sign + format_quantity(doppler, "Hz")]
        if pilot.carrier:
            speed = format_quantity(doppler * metres / pilot.carrier, "m/s")
            cells += [format_quantity(delay * metres, "m") + per, sign + speed]
        return cells

    way = "two-way" if pilot.two_way else "one way"
    job, bound = scenario.job, bounds(pilot, scenario.snr_db)
    rows = [
        ["", "delay", "Doppler", *([f"range, {way}", f"speed, {way}"] if pilot.carrier else [])],
        row("Resolution", 1 / pilot.bandwidth, 1 / scenario.sampling().duration),
        row("Unambiguous to", pilot.period, max(0.5 / pilot.period, pilot.max_doppler or 0), sign="±"),
    ]
    if job is None:
        rows.append([f"RMS error at {scenario.snr_db:g} dB SNR"])
        rows.append(row("  gain unknown (expect this)", bound.delay_std, bound.doppler_std))
        rows.append(row("  gain known", bound.known_gain_delay_std, bound.known_gain_doppler_std))
    else:
        rows.append(["RMS error of a row, without echoes"])
        rows.append(row(f"  at {scenario.snr_db:g} dB SNR", bound.delay_std, bound.doppler_std))
        if threshold_db is not None and math.isfinite(threshold_db):
            weakest = bounds(pilot, threshold_db, prior=Prior())
            rows.append(row("  at the SNR needed", weakest.delay_std, weakest.doppler_std))
        if job.clock_error:
            shift = job.clock_drift * (pilot.carrier or 0.0)
            rows.append(
                row(f"{job.clock_error:g} ppm of clocks adds up to", job.clock_drift, shift, per="/s")
            )
    if _is_the_papers(pilot, scenario):
        rows.append(["χ over the paper's reference"])
        for label, known in (("  gain unknown", False), ("  gain known", True)):
            rows.append([label, *(f"{chi:.2f} dB" for chi in chi_db(pilot, known_gain=known))])
    return [
        f"{label:<{_LABEL - 1}} {''.join(f'{cell:<{_CELL}}' for cell in cells)}".rstrip()
        for label, *cells in rows
    ]


def _is_the_papers(pilot: Pilot, scenario: Scenario) -> bool:
    """The paper has an ideal receiver, and a delay that is nearly known."""
    ideal = scenario.job is None and scenario.radio is None and scenario.receive_filter is None
    return ideal and scenario.prior.delay_std is not None and reference_applies(pilot)


def _threshold_db(pilot: Pilot, scenario: Scenario) -> float | None:
    """None if it is too costly to find."""
    try:
        return predict_errors(pilot, scenario.sampling(), search_prior(pilot, scenario.prior)).threshold_db
    except InputError:
        return None


def _snr_needed(scenario: Scenario, threshold_db: float | None) -> list[str]:
    if threshold_db is None or not math.isfinite(threshold_db):
        words = {None: "not computed", math.inf: "none is enough: it has a second main lobe"}
        text = words.get(threshold_db, "any: the prior rules out wrong peaks")
    else:
        density_db = threshold_db + 10 * math.log10(scenario.bandwidth)
        text = f"{threshold_db:.1f} dB ({density_db:.1f} dB-Hz), for under 0.1% of rows on a wrong peak"
    return [f"{'SNR needed':<{_LABEL}}{text}"]


def _shape(pilot: Pilot, scenario: Scenario) -> list[str]:
    limits = limits_of(scenario)
    lines = []
    for label, key, value in (
        ("PAPR", PAPR, pilot.papr_db),
        ("Worst sidelobe", SIDELOBE, _checked_sidelobe_db(pilot, scenario)),
    ):
        text = "not computed" if value is None else f"{value:.2f} dB"
        if key in limits:
            implied = ", the default for an unknown delay" if getattr(scenario, key) is None else ""
            text += f" (limit {limits[key]:g} dB{implied})"
        elif key == PAPR and aims_at_low_papr(scenario):
            text += f" (aim {PAPR_AIMS_DB[0]:g} dB: over many periods, peaks do nothing for Doppler)"
        lines.append(f"{label:<{_LABEL}}{text}")
    return lines


def _checked_sidelobe_db(pilot: Pilot, scenario: Scenario) -> float | None:
    """The worst sidelobe, with a warning if it defeats a blind search. None if it is too costly to find."""
    try:
        sidelobe_db = worst_sidelobe_db(pilot, scenario.sampling(), scenario.prior)
    except InputError as error:
        warn(f"it is not known whether this pilot can be found blind: {error}")
        return None
    if sidelobe_db > BLIND_SIDELOBE_DB:
        warn(
            f"this pilot cannot be found blind: a sidelobe is only {abs(sidelobe_db):.1f} dB under its main "
            "lobe. Use 'estimate --aligned', or design with 'method: direct' and 'max_sidelobe_db: -10'"
        )
    return sidelobe_db


def _clocks(pilot: Pilot, scenario: Scenario, threshold_db: float | None) -> str:
    job = scenario.job
    if job is None:
        return ""
    offset = "Range has an offset that changes whenever either end restarts."
    if not job.clock_error:
        return (
            f"Shared, so speed and changes of range are true. {offset} Take it away with --calibration "
            "from the same run, --reference-channel or --relative-to-first-path."
        )
    motion = max(job.motion_drift * (pilot.carrier or 0.0), job.update_rate / 2)
    shared_db = _threshold_db(replace(pilot, max_doppler=motion), scenario)
    cost = ""
    if threshold_db is not None and shared_db is not None and math.isfinite(threshold_db - shared_db):
        cost = f" The wider search costs {max(threshold_db - shared_db, 0):.1f} dB of the SNR needed."
    return (
        "Not shared, so their error reads as speed and as a drift in range, and cannot be told from "
        f"motion. Resolution and the scatter of rows stay as above.{cost} {offset} For true values, share "
        "a clock, use --reference-channel or --relative-to-first-path, or send both ways for ddsdr locate."
    )


def _undersampling(
    pilot: Pilot, scenario: Scenario, threshold_db: float | None, on_step: Callable[[], object]
) -> str:
    if scenario.radio is None or scenario.radio.receiver.sound:
        return ""
    sender, receiver = radio_settings(scenario)
    radio, rate = receiver.radio, receiver.rate
    if obstacle := undersampling_obstacle(scenario):
        return f"The {radio.label} cannot: {obstacle}."
    if receiver.undersampled:
        text = _against_ordinary(pilot, scenario, threshold_db, on_step)
        if (full := radio.rate_for(pilot.bandwidth)) >= pilot.bandwidth:
            gain = faster_sampling_gain(pilot, rate, full)
            text += (
                f" Recording the same pilot at {format_quantity(full, 'S/s')} {_change(gain.delay_db)} in "
                f"range and {_change(gain.doppler_db)} in speed."
            )
        return f"{text} Any other signal within the {_hertz(receiver.filter_width)} filter folds onto it."
    most = min(2 * rate, sender.radio.passband * sender.radio.rates[-1])
    wider = max((width for width in radio.filter_widths if rate < width <= most), default=None)
    if wider is None or (gain := widening_gain(pilot.bandwidth, wider, rate)).delay_db < _WORTH_SAYING_DB:
        return f"Not used, and it would gain nothing at this rate with the {sender.radio.label} sending."
    return (
        f"Not used. With 'bandwidth: {_hertz(wider)}' and 'receiver_rate: {format_quantity(rate, 'S/s', 6)}' "
        f"the {radio.label} gains about {gain.delay_db:.0f} dB in range, and loses about "
        f"{-gain.doppler_db:.0f} dB in speed and the SNR needed."
    )


def _against_ordinary(
    pilot: Pilot, scenario: Scenario, threshold_db: float | None, on_step: Callable[[], object]
) -> str:
    """The figures of `analyze --versus-ordinary`."""
    try:
        ordinary = ordinary_pilot(pilot, on_step=on_step)
    except InputError as error:
        return f"There is nothing to compare it with: {error}."
    assert ordinary.scenario is not None
    own, other = bounds(pilot, scenario.snr_db), bounds(ordinary, ordinary.scenario.snr_db)
    changes = [
        f"{_change(20 * math.log10(other.delay_std / own.delay_std))} in range",
        f"{_change(20 * math.log10(other.doppler_std / own.doppler_std))} in speed",
    ]
    other_db = _threshold_db(ordinary, ordinary.scenario)
    if threshold_db is not None and other_db is not None and math.isfinite(other_db - threshold_db):
        wider_db = 10 * math.log10(pilot.bandwidth / ordinary.bandwidth)
        changes.append(f"{_change(other_db - threshold_db - wider_db)} in the power needed")
    return (
        f"Against a pilot of {_hertz(ordinary.bandwidth)} at this rate and power, it "
        f"{', '.join(changes[:-1])} and {changes[-1]}; analyze --versus-ordinary shows both pilots."
    )


def _change(gain_db: float) -> str:
    return f"{'gains' if gain_db >= 0 else 'loses'} {abs(gain_db):.1f} dB"


def _hertz(frequency: float) -> str:
    return format_quantity(frequency, "Hz", 4)


def _beside(label: str, text: str) -> list[str]:
    indent = " " * len(label)
    return textwrap.wrap(text, _WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False)
