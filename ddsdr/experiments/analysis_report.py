"""Analyses as the keys of `ddsdr analyze --json`, and side by side as text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ddsdr.experiments.tables import aligned
from ddsdr.model.job import range_per_delay
from ddsdr.theory.outliers import predict_errors
from ddsdr.units import format_quantity

if TYPE_CHECKING:
    from ddsdr.experiments.analysis import Analysis

# JSON key, the table's label, unit
_ROWS = (
    ("period_s", "period", "s"),
    ("bandwidth_hz", "bandwidth", "Hz"),
    ("receiver_rate_hz", "receiver rate", "S/s"),
    ("coherent_periods", "coherent periods", ""),
    ("prior_delay_std_s", "delay prior", "s"),
    ("prior_doppler_std_hz", "Doppler prior", "Hz"),
    ("two_way", "range and speed", ""),
    ("papr_db", "PAPR", "dB"),
    ("sidelobe_db", "worst sidelobe", "dB"),
    ("cn0_db_hz", "power over noise density", "dB-Hz"),
    ("snr_db", "at an SNR of", "dB"),
    ("delay_std_s", "  delay bound", "s"),
    ("doppler_std_hz", "  Doppler bound", "Hz"),
    ("range_std_m", "  range bound", "m"),
    ("speed_std_m_per_s", "  speed bound", "m/s"),
    ("known_gain_delay_std_s", "  delay bound, gain known", "s"),
    ("known_gain_doppler_std_hz", "  Doppler bound, gain known", "Hz"),
    ("peak_limited_delay_std_s", "  delay bound, peak-limited", "s"),
    ("peak_limited_doppler_std_hz", "  Doppler bound, peak-limited", "Hz"),
    ("threshold_db", "under 0.1% wrong peaks from", "dB"),
    ("blind_threshold_db", "  with the delay unknown", "dB"),
    ("rms_threshold_db", "RMS within 1 dB of bounds from", "dB"),
)
# JSON key, the table's label
_GAINS = (
    ("delay_gain_db", "  in delay"),
    ("doppler_gain_db", "  in Doppler"),
    ("sensitivity_gain_db", "  in the power needed"),
)


def analysis_report(name: str, analysis: Analysis) -> dict[str, Any]:
    pilot, sampling, bounds = analysis.pilot, analysis.sampling, analysis.bounds
    report: dict[str, Any] = {
        "pilot": name,
        "period_s": sampling.period,
        "bandwidth_hz": sampling.bandwidth,
        "receiver_rate_hz": sampling.rate,
        "coherent_periods": sampling.periods,
        "prior_delay_std_s": analysis.prior.delay_std,
        "prior_doppler_std_hz": analysis.prior.doppler_std,
        "delay_std_s": bounds.delay_std,
        "doppler_std_hz": bounds.doppler_std,
        "known_gain_delay_std_s": bounds.known_gain_delay_std,
        "known_gain_doppler_std_hz": bounds.known_gain_doppler_std,
        "peak_limited_delay_std_s": analysis.peak_limited_bounds.delay_std,
        "peak_limited_doppler_std_hz": analysis.peak_limited_bounds.doppler_std,
        "blind_spot": analysis.blind_spot,
        **{key: getattr(analysis, key) for key, _, unit in _ROWS if unit.startswith("dB")},
    }
    if pilot.carrier:
        metres = range_per_delay(pilot.two_way, pilot.propagation_speed)
        report["two_way"] = pilot.two_way
        report["range_std_m"] = metres * bounds.delay_std
        report["speed_std_m_per_s"] = metres * bounds.doppler_std / pilot.carrier
    if bounds.delay_std > 1e3 * sampling.period:  # only rounding keeps it finite
        report |= {
            key: math.inf
            for key in ("delay_std_s", "peak_limited_delay_std_s", "range_std_m")
            if key in report
        }
    if analysis.measured is not None:
        predicted = predict_errors(pilot, sampling, analysis.prior, analysis.measured["snr_db"]).wrong_peaks
        keys = ("snr_db", "wrong_peaks", "wrong_peaks_low", "wrong_peaks_high")
        report["monte_carlo"] = [
            {**{key: float(row[key]) for key in keys}, "predicted_wrong_peaks": float(rate)}
            for row, rate in zip(analysis.measured, predicted, strict=True)
        ]
    return report


def gains_over(first: dict[str, Any], report: dict[str, Any]) -> dict[str, float | None]:
    """By how many decibels one report beats the first, at equal power. None where a figure is infinite."""

    def levels(each: dict[str, Any]) -> tuple[float, float, float]:
        needed_db = each["blind_threshold_db"] + 10 * math.log10(each["bandwidth_hz"])
        return 20 * math.log10(each["delay_std_s"]), 20 * math.log10(each["doppler_std_hz"]), needed_db

    gains = (base - level for base, level in zip(levels(first), levels(report), strict=True))
    return {key: gain if math.isfinite(gain) else None for (key, _), gain in zip(_GAINS, gains, strict=True)}


def reports_table(reports: list[dict[str, Any]]) -> str:
    lines = [["", *(report["pilot"] for report in reports)]]
    for key, label, unit in _ROWS:
        if any(key in report for report in reports):
            lines.append([label, *(_cell(report[key], unit) if key in report else "" for report in reports)])
    if _GAINS[0][0] in reports[-1]:
        lines.append(["gain over the first pilot", *[""] * len(reports)])
        lines += [[label, *(_gain_cell(report.get(key)) for report in reports)] for key, label in _GAINS]
    checks = [["wrong peaks", "SNR", "predicted", "measured", "95% interval"]]
    for report in reports:
        for row in report.get("monte_carlo", ()):
            rates = (f"{row[key]:.3%}" for key in ("predicted_wrong_peaks", "wrong_peaks"))
            interval = f"{row['wrong_peaks_low']:.3%} to {row['wrong_peaks_high']:.3%}"
            checks.append([report["pilot"], f"{row['snr_db']:g} dB", *rates, interval])
    return aligned(lines, 1) + (f"\n\n{aligned(checks, 1)}" if len(checks) > 1 else "")


def _gain_cell(gain_db: float | None) -> str:
    return "" if gain_db is None else f"{round(gain_db, 1) + 0.0:+.1f} dB"


def _cell(value: float | None, unit: str) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, bool):
        return "two-way" if value else "one way"
    if unit == "dB-Hz":
        return f"{value:.1f} dB-Hz"
    if unit == "dB":
        return {math.inf: "never", -math.inf: "any SNR"}.get(value, f"{round(value, 1) + 0.0:.1f} dB")
    return format_quantity(value, unit, 4 if unit in ("", "S/s") else 3) if math.isfinite(value) else "none"
