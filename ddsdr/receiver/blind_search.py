"""Blind acquisition at the start of a capture."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.errors import InputError, warn
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot
from ddsdr.model.sampling import Sampling
from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.period import look_length, period_advice
from ddsdr.receiver.cancellers.chain import Front, sharing_a_front
from ddsdr.receiver.config import PRIOR_REACH, ReceiverConfig, checked_samples
from ddsdr.receiver.detection.detectors import fitting_detector
from ddsdr.receiver.fit.likelihood import within_period, wrap
from ddsdr.receiver.history import Findings, History
from ddsdr.receiver.maps import DelayDopplerMap, map_of
from ddsdr.receiver.options import given_options
from ddsdr.units import with_error

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ddsdr.receiver.acquisition.acquirer import Survey
    from ddsdr.receiver.acquisition.lock import Lock
    from ddsdr.receiver.options import ReceiverOptions

_SPARE_PERIODS = 5
_QUIET = 0.3  # of the pilot's energy: a spoilt slice with less left is a pause, not another delay
_STEP = 0.02  # in cells: delays that stray further from their line have changed
_STRAY_SHARE = 0.05  # of the block, which may be spoilt without a word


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


def acquire(
    samples: ArrayLike | Iterable[ArrayLike],
    pilot: Pilot,
    sample_rate: float,
    *,
    periods: int | None = None,
    first_sample: int = 0,
    keep_map: bool = False,
    **options: Unpack[ReceiverOptions],
) -> Acquisition:
    """Search the whole period and ±max_doppler for the pilot, then refine by maximum likelihood.

    Args:
        samples: an array, or an iterable of chunks, of which only the needed ones are read.
        pilot: what was sent.
        sample_rate: of the samples, in hertz.
        periods: how many to search, in groups of `coherent_periods` that are summed in power.
            By default one group, of up to 64 periods and 10 ms.
        first_sample: the first sample's index in its file; delays count from index 0.
        keep_map: also return the delay-Doppler map.
        options: as for `Receiver`.

    Returns:
        An `Acquisition`. Check `detected` before reading `paths`.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> path = ddsdr.acquire(iq, pilot, 4e6, max_doppler=2e3).paths[0]
        >>> print(f"{path.delay_s:.2e} s, {path.doppler_hz:.1e} Hz")
        3.20e-06 s, 1.5e+02 Hz
    """
    found = acquire_all(
        samples,
        [pilot],
        sample_rate,
        periods=periods,
        first_sample=first_sample,
        keep_map=keep_map,
        **given_options(options),
    )
    return found[0]


def acquire_all(
    samples: ArrayLike | Iterable[ArrayLike],
    pilots: Sequence[Pilot],
    sample_rate: float,
    *,
    periods: int | None = None,
    first_sample: int = 0,
    keep_map: bool = False,
    **options: Unpack[ReceiverOptions],
) -> list[Acquisition]:
    """`acquire` for several pilots in one pass. Strong ones are subtracted, so that they hide no other."""
    from ddsdr.receiver.acquisition.acquirer import Survey, peel  # loads numba
    from ddsdr.receiver.channel.pull_in import Block

    config = [ReceiverConfig(pilot, sample_rate, **options) for pilot in pilots]
    if options.get("bursts"):
        raise InputError("--bursts gives a row for each arrival, which acquire does not; use estimate")
    searches, histories = [Survey(each, periods) for each in config], [History() for _ in pilots]
    groups = sharing_a_front(config)
    fronts = [
        Front([config[i] for i in group], [histories[i] for i in group], first_sample) for group in groups
    ]
    head = _Head(samples, first_sample)
    values = head.take(max(_samples_for(search) for search in searches))
    for search in searches:
        search.config.require_signal(values.size, bool(values.any()), search.least_periods)
    for group, front in zip(groups, fronts, strict=True):
        peel([searches[index] for index in group], Block(front.push(values, last=True), front.first_output))

    def advice() -> str:
        """What more of the capture says against a lone pilot's period."""
        if len(config) > 1:
            return ""
        more = values
        with suppress(InputError):  # of samples that the search itself did not need
            more = head.take(round(look_length(config[0]) * sample_rate / config[0].sampling.rate))
        return period_advice(config[0], Front(config, [History(silent=True)], first_sample).push(more, True))

    return [_result(*each, keep_map, advice) for each in zip(searches, histories, strict=True)]


def _result(search: Survey, history: History, keep_map: bool, advice: Callable[[], str]) -> Acquisition:
    from ddsdr.receiver.acquisition.lock import Refusal

    config, detector, lock, block = search.config, search.detector, search.lock, search.block
    reason, failure = "", messages.no_peak(config)
    if isinstance(search.found, Refusal):
        reason, failure = search.found.reason, messages.refused(config, search.found)
        if reason in ("ambiguous", "inverted"):
            warn(failure)
    paths: tuple[PathEstimate, ...] = ()
    if lock is not None:
        paths = _under_prior(path_estimates(lock), config)
        _warn_of_doubts(lock, paths[0], advice)
        if config.paths == 1 and not config.first_path:
            history.findings.earlier_path = lock.analysis.earlier_path
        if keep_map and abs(paths[0].doppler_hz) > detector.span:
            detector = fitting_detector(
                config,
                search.coherent,
                search.wanted,
                block.samples.size,
                detector.span,
                paths[0].doppler_hz,
            )
    score_db = 10 * math.log10(max(search.detection.score, 1e-30))
    return Acquisition(
        detected=bool(paths),
        paths=paths,
        ambiguous=reason == "ambiguous",
        inverted=reason == "inverted",
        score_db=max(
            [score_db, *(path.score_db for path in paths[:1] if abs(path.doppler_hz) > search.detector.span)]
        ),
        threshold_db=10 * math.log10(search.detection.threshold),
        periods=detector.periods,
        max_doppler=config.doppler_span,
        sampling=config.sampling,
        undersampled=config.undersampled,
        map=map_of(detector, block.samples, block.first / config.sampling.rate) if keep_map else None,
        failure="" if paths else failure if reason == "inverted" else advice() or failure,
        findings=history.findings,
    )


def path_estimates(lock: Lock) -> tuple[PathEstimate, ...]:
    """The reported paths over the whole block, carried back to its first sample."""
    from ddsdr.receiver.channel.readout import read_block

    hypothesis, dwell, share = lock.hypothesis, lock.dwell, lock.analysis.noise_share
    config, strongest, paths = hypothesis.config, hypothesis.paths[0], []
    doubts = [
        teeth.doubt(hypothesis, path_state)
        for teeth, path_state in zip(lock.teeth(), hypothesis.paths, strict=False)
    ]
    rows = read_block(hypothesis, dwell.measured, lock.analysis, doubts)
    for index in hypothesis.reported:
        row, path_state = rows[index], hypothesis.paths[index]
        # A weak path shows its drift poorly, and has the lead's clocks.
        source = (
            strongest
            if abs(path_state.drift - strongest.drift) < 3 * math.sqrt(path_state.drift_variance)
            else path_state
        )
        drift, drift_variance = _likely_drift(source.drift, source.drift_variance * share, config.drift_std)
        since = (path_state.time - dwell.block.first) / hypothesis.rate
        std = math.sqrt(row["delay_std_s"] ** 2 + drift_variance * since**2)
        values = {name: float(row[name]) for name in PathEstimate.__dataclass_fields__ if name != "score_db"}
        values |= {
            "delay_s": within_period(row["delay_s"] - drift * since, std, config.pilot.period),
            "delay_std_s": std,
        }
        score = max(dwell.measured["en0"][index] / share, 1e-3)
        paths.append(PathEstimate(**values, score_db=10 * math.log10(score)))
    return tuple(paths if config.first_path else sorted(paths, key=lambda path: -path.gain_db))


def _under_prior(paths: tuple[PathEstimate, ...], config: ReceiverConfig) -> tuple[PathEstimate, ...]:
    """A `delay_std` that was given says that the first path lies near zero. The pilot's own is not used."""
    prior, period, path = config.prior.delay_std, config.pilot.period, paths[0]
    if config.delay_std is None or prior is None:
        return paths
    delay, spread = float(wrap(path.delay_s, period)), math.hypot(prior, path.delay_std_s)
    if abs(delay) > PRIOR_REACH * spread:
        warn(messages.outside_prior(delay, prior))
        return paths
    share = prior / spread
    std = path.delay_std_s * share
    first = replace(
        path,
        delay_s=within_period(delay * share**2, std, period),
        delay_std_s=std,
        delay_floor_s=path.delay_floor_s * share**2,
    )
    return first, *paths[1:]


def _likely_drift(drift: float, variance: float, prior_std: float) -> tuple[float, float]:
    """The drift's mean and variance, with a shared clock (no drift) and separate ones equally likely.

    Always fitting the drift would double the error of a delay that is carried back to the first sample.
    """
    log_odds = drift**2 / (2 * variance) + 0.5 * math.log(variance / prior_std**2)
    drifting = 1 / (1 + math.exp(-max(log_odds, -100)))
    return drifting * drift, drifting * (variance + (1 - drifting) * drift**2)


def _warn_of_doubts(lock: Lock, path: PathEstimate, advice: Callable[[], str]) -> None:
    from ddsdr.receiver.channel.readout import misfit_warning

    dwell, rate = lock.dwell, lock.hypothesis.rate
    slices, used = dwell.slices[:, 0], dwell.used
    spoilt = slices[slices["used"] == 0]
    counts, noise = spoilt["end"] - spoilt["start"], lock.hypothesis.noise
    pilot = lock.hypothesis.paths[0].power * spoilt["energy"]
    loud = (spoilt["noise"] - noise) * counts > _QUIET * pilot - 3 * noise * np.sqrt(counts)
    allowed = max(_STEP * dwell.loop.cell, 3 * path.delay_floor_s * rate)
    strays = dwell.measured["roughness"][0] > allowed**2
    if strays or counts[loud].sum() > _STRAY_SHARE * (slices["end"] - slices["start"]).sum():
        warn(advice() or messages.delay_changes(used["start"][0] / rate, used["end"][-1] / rate))
    elif message := misfit_warning(
        lock.hypothesis, lock.analysis, path.delay_std_s**2 - path.delay_floor_s**2
    ):
        warn(message)


class _Head:
    """The first samples of an array or of an iterable of chunks, read only as far as they are wanted."""

    def __init__(self, samples: Any, first_sample: int) -> None:
        whole = isinstance(samples, np.ndarray) or (
            isinstance(samples, list | tuple) and not any(map(np.ndim, samples[:1]))
        )
        self._chunks, self._first = iter([samples] if whole else samples), first_sample
        self._read, self._unread = [np.zeros(0, np.complex64)], np.zeros(0)

    def take(self, wanted: int) -> Array:
        count = sum(part.size for part in self._read)
        while count < wanted:
            chunk = self._unread if len(self._unread) else next(self._chunks, None)
            if chunk is None:
                break
            needed, self._unread = np.split(np.atleast_1d(chunk), [wanted - count])
            self._read.append(checked_samples(needed, self._first + count).copy())
            count += needed.size
        return np.concatenate(self._read)


def _samples_for(search: Survey) -> int:
    config = search.config
    # A few periods more let the filter see real samples past the end of the search.
    seconds = (
        search.spare * search.length / config.sampling.rate
        + _SPARE_PERIODS * config.pilot.period * bool(config.sampling.transition)
    )
    return math.ceil(max(seconds, config.clutter_frame * config.remove_clutter) * config.sample_rate) + 2
