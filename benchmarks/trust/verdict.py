"""Measure a link, and hold the result against its truth."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

import ddsdr
from benchmarks.trust.correlator import correlate
from benchmarks.trust.link import Link, resolution

FAULTS = ("wrong", "missed", "vague", "worse", "failed")
MOST_ERRORS, MOST_RMS = 6.0, 2.0  # in stated errors
BY_CHANCE = 1e-4  # that a few right estimates pass the limit on their RMS, which is raised to keep this
LEAST_LOCKED, CLEAR_EN0_DB = 0.8, 17.0
MOST_OVERSTATED = 10.0
MOST_OVER_PLAIN = 2.0
LEAST_ROWS, COMPARED_ROWS = 8, 24
_QUANTITIES = {"delay": "delay_std_s", "Doppler": "doppler_std_hz"}
_COLUMNS = ("delay_s", "doppler_hz", *_QUANTITIES.values())


@dataclass
class Verdict:
    """`faults` has the reasons for each of `FAULTS` that was found."""

    faults: dict[str, list[str]] = field(default_factory=dict)
    figures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, fault: str, is_found: bool, figure: str) -> None:
        self.figures.append(figure)
        if is_found:
            self.faults.setdefault(fault, []).append(figure)


class Errors(NamedTuple):
    """`real` is the distance from the truth, and `blamed` what no filter or oscillator accounts for."""

    real: np.ndarray
    blamed: np.ndarray


def measure(link: Link) -> Verdict:
    verdict, options = Verdict(), dict(link.options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if link.loopback is not None:
                samples, cable = link.loopback
                options["calibration"] = ddsdr.calibrate(
                    samples, link.pilot, link.rate, known_delay=cable, **link.options
                )
            track = ddsdr.track(link.samples, link.pilot, link.rate, **options)
        except Exception as error:  # a refusal of good input, or a crash: both are counted
            verdict.note("failed", True, repr(error))
            return verdict
    verdict.warnings = [str(each.message) for each in caught if each.category is ddsdr.DdsdrWarning]
    if track.summary["failure"]:
        verdict.figures.append(track.summary["failure"])
    judge(link, track.rows[track.rows["locked"] == 1], track.summary["stretches"], verdict)
    return verdict


def judge(link: Link, rows: np.ndarray, stretches: list[dict[str, Any]], verdict: Verdict) -> None:
    """`rows` are the locked ones."""
    locked = f"{len(rows)} of {link.expected_rows} rows locked"
    if not link.rays:
        verdict.note("wrong", len(rows) > 0, locked)
        return
    is_due = link.en0_db >= CLEAR_EN0_DB
    verdict.note("missed", is_due and len(rows) < LEAST_LOCKED * link.expected_rows, locked)
    if not len(rows):
        return
    errors = errors_of(link, rows["time_s"], link.window, rows["delay_s"], rows["doppler_hz"])
    _check_coverage("rows", errors, rows, verdict)
    if stretches:
        table = {name: np.array([each[name] for each in stretches], float) for name in _COLUMNS}
        starts, ends = np.array([(each["start_s"], each["end_s"]) for each in stretches]).T
        whole = errors_of(link, (starts + ends) / 2, ends - starts, table["delay_s"], table["doppler_hz"])
        _check_coverage("stretches", whole, table, verdict)
    if len(rows) < LEAST_ROWS:
        return
    # Behind an analog filter the truth is itself a span, which a stated error may cover.
    leeways = (float(np.ptp(link.filter_delays)) / 2, 0.0)
    for (name, std), error, leeway in zip(_QUANTITIES.items(), errors, leeways, strict=True):
        ratio = np.median(rows[std]) / math.hypot(_rms(error.real), leeway)
        verdict.note("vague", ratio > MOST_OVERSTATED, f"{name}'s stated error is {ratio:.3g} times the real")
    if link.compared:
        some = np.unique(np.linspace(0, len(rows) - 1, COMPARED_ROWS).round().astype(int))
        plain = plain_errors(link, rows["time_s"][some])
        for name, ours, theirs in zip(_QUANTITIES, errors, plain, strict=True):
            ratio = _rms(ours.real[some]) / _rms(theirs.real)
            verdict.note(
                "worse", ratio > MOST_OVER_PLAIN, f"{name}'s error is {ratio:.3g} times a correlator's"
            )


def errors_of(
    link: Link, times: np.ndarray, spans: Any, delays: np.ndarray, dopplers: np.ndarray
) -> tuple[Errors, Errors]:
    """Of delay and of Doppler, against the ray that lies nearest to each estimate."""
    period, (least, most) = link.replica.period, link.filter_delays
    spans = np.broadcast_to(spans, times.shape)
    late = np.array([(delays - ray.delay_at(times) + period / 2) % period - period / 2 for ray in link.rays])
    fast = np.array([dopplers - ray.doppler_at(times) for ray in link.rays])
    exists = np.array([(times + spans / 2 > ray.start) & (times - spans / 2 < ray.end) for ray in link.rays])
    cells = np.hypot((late - least) / resolution(link.pilot), fast * link.window)
    nearest = np.where(exists, cells, np.inf).argmin(axis=0), np.arange(len(times))
    late, fast, wander = late[nearest], fast[nearest], link.wander(times, spans)
    return (
        Errors(late - np.clip(np.median(late), least, most), late - np.clip(late, least, most)),
        Errors(fast, fast - np.clip(fast, np.minimum(wander, 0), np.maximum(wander, 0))),
    )


def plain_errors(link: Link, times: np.ndarray) -> tuple[Errors, Errors]:
    """The correlator's, in windows about these times. It starts within a quarter of a cell in Doppler."""
    count, centre = round(link.window * link.rate), link.options.get("frequency_offset", 0.0)
    # A grid would often hold the true shift itself, from which a chirp's ridge never leads away.
    estimates, offsets = [], np.random.default_rng(0).uniform(-0.25, 0.25, len(times)) / link.window
    for time, offset in zip(times, offsets, strict=True):
        ray = next(ray for ray in link.rays if ray.start <= time < ray.end)
        first = min(max(round(time * link.rate - count / 2), 0), len(link.samples) - count)
        start = ray.doppler_at(time) + offset
        _, frequency = correlate(link.samples, link.rate, link.replica, first, count, centre + start)
        # Once more, since a chirp's delay moves with the frequency.
        estimates.append(correlate(link.samples, link.rate, link.replica, first, count, frequency))
    delays, frequencies = np.array(estimates).T
    added = link.correlator_delay if link.loopback is not None else 0.0
    return errors_of(link, times, link.window, delays - added, frequencies - centre)


def _check_coverage(
    what: str, errors: tuple[Errors, Errors], stated: np.ndarray | Mapping[str, np.ndarray], verdict: Verdict
) -> None:
    for (name, std), error in zip(_QUANTITIES.items(), errors, strict=True):
        count = len(error.blamed)
        worst, ratio = np.max(np.abs(error.blamed) / stated[std]), _rms(error.blamed) / _rms(stated[std])
        is_covered = worst <= MOST_ERRORS and ratio <= max(
            MOST_RMS, math.sqrt(chi2.isf(BY_CHANCE, count) / count)
        )
        figure = f"{what}' {name} is off by {ratio:.3g} stated errors RMS, and {worst:.3g} at worst"
        verdict.note("wrong", not is_covered, figure)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
