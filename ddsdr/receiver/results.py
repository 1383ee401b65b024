"""What `acquire` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields

from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.history import Findings
from ddsdr.receiver.maps import DelayDopplerMap
from ddsdr.units import with_error


@dataclass(frozen=True)
class PathEstimate:
    """Delay is in [0, T0) at the first sample; phase is at the centre of the periods searched.

    The other fields are the columns of the same names; `score_db` is the path's energy over N0.
    """

    delay_s: float
    doppler_hz: float
    delay_std_s: float
    doppler_std_hz: float
    snr_db: float
    gain_db: float
    phase_rad: float
    score_db: float
    misfit_db: float = math.nan
    delay_floor_s: float = 0.0
    doppler_floor_hz: float = 0.0


def path_estimate(row: Array, en0: float) -> PathEstimate:
    names = [each.name for each in fields(PathEstimate) if each.name != "score_db"]
    return PathEstimate(
        **{name: float(row[name]) for name in names}, score_db=10 * math.log10(max(en0, 1e-3))
    )


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The result of `acquire`.

    Attributes:
        detected: whether the pilot was found.
        paths: strongest first. Each has `delay_s`, `doppler_hz`, `delay_std_s`, `doppler_std_hz`, `snr_db`
            and the other estimates of a `ROW` as attributes.
        ambiguous: another peak fits about as well as the first path.
        inverted: the pilot fits the conjugated capture better; no path is given then.
        score_db, threshold_db: the highest peak over the noise, and what it has to reach.
        periods, max_doppler: how many were searched, and over ± how many hertz.
        sampling: the receiver's rate and bandwidth.
        undersampled: the capture's own rate was below the bandwidth.
        map: with `keep_map`, what `delay_doppler_map` gives.
        failure: why the pilot was not found, and what to try; empty if it was.
        findings: what else was seen: `tones`, an `earlier_path`, and `slowest_doppler_hz` beside clutter.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> found = ddsdr.acquire(iq, pilot, 4e6)
        >>> found.detected, len(found.paths)
        (True, 1)
    """

    detected: bool
    paths: tuple[PathEstimate, ...]
    ambiguous: bool
    inverted: bool
    score_db: float
    threshold_db: float
    periods: int
    max_doppler: float
    sampling: Sampling
    undersampled: bool
    map: DelayDopplerMap | None
    failure: str = ""
    findings: Findings = field(default_factory=Findings)

    def __repr__(self) -> str:
        verdict = "found" if self.detected else "not found"
        lines = [
            f"Acquisition: {verdict}, score {self.score_db:.1f} dB, threshold {self.threshold_db:.1f} dB"
        ]
        lines += [
            f"path {index}: delay {with_error(path.delay_s, path.delay_std_s, 's')}, "
            f"Doppler {with_error(path.doppler_hz, path.doppler_std_hz, 'Hz')}, SNR {path.snr_db:.1f} dB"
            for index, path in enumerate(self.paths)
        ]
        lines += ["ambiguous: another delay or Doppler fits almost as well"] * bool(self.ambiguous)
        return "\n  ".join(lines + [self.failure] * bool(self.failure))
