"""What a pilot can do at a given receiver: accuracy, peaks, sidelobes and the SNR that it needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddsdr.errors import require_decibels
from ddsdr.experiments.analysis_report import analysis_report, reports_table
from ddsdr.experiments.montecarlo import monte_carlo, prior_to_draw_from
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot, require_pilot, sampling_for
from ddsdr.model.prior import Prior, require_prior
from ddsdr.model.sampling import Sampling
from ddsdr.theory.ambiguity import worst_sidelobe_db
from ddsdr.theory.bounds import Bounds, Information, bounds, inverse_diagonal
from ddsdr.theory.outliers import Prediction, predict_errors, search_prior

DEFAULT_SNR_DB = 20.0
MOST_PILOTS = 8  # side by side
_SAME_BANDWIDTH = 1.05


@dataclass(frozen=True, eq=False)
class Analysis:
    """One pilot at one receiver. A threshold is −inf if no SNR is too low, and inf if none is high enough.

    Attributes:
        bounds: at `snr_db`.
        peak_limited_bounds: when the pilot's peak power, not its mean, gives `snr_db`.
        papr_db: of the continuous waveform.
        sidelobe_db: the worst as sampled, at any timing.
        blind_spot: at some sample timing the samples hardly change with the delay. The delay bound, a mean
            over timings, is then ruled by that one and only says that the errors have heavy tails.
        threshold_db: the SNR above which under 0.1% of the windows land on a wrong peak, given `prior`.
        blind_threshold_db: the same with the delay unknown, and over the pilot's `max_doppler`.
        rms_threshold_db: the SNR above which wrong peaks add under 1 dB to the RMS errors.
        prediction: bounds and predicted errors against SNR, given `prior`.
        blind_prediction: the same with the delay unknown.
        measured: rows of `monte_carlo` around the threshold, if draws were asked for.
    """

    pilot: Pilot
    sampling: Sampling
    prior: Prior
    snr_db: float
    bounds: Bounds
    peak_limited_bounds: Bounds
    papr_db: float
    sidelobe_db: float
    blind_spot: bool
    threshold_db: float
    blind_threshold_db: float
    rms_threshold_db: float
    prediction: Prediction
    blind_prediction: Prediction
    measured: Array | None

    @property
    def cn0_db_hz(self) -> float:
        """`snr_db` as power over noise density, which does not depend on the bandwidth."""
        return self.snr_db + 10 * math.log10(self.sampling.bandwidth)

    def __repr__(self) -> str:
        return reports_table([analysis_report(self.pilot.name or "pilot", self)])


def analyze_pilot(
    pilot: Pilot,
    snr_db: float | None = None,
    *,
    prior: Prior | None = None,
    receiver_rate: float | None = None,
    bandwidth: float | None = None,
    coherent_periods: int | None = None,
    draws: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> Analysis:
    """Work out a pilot's bounds, PAPR, worst sidelobe and thresholds. What is not given is the pilot's own.

    Args:
        pilot: what is sent.
        snr_db: P/(B·N0) for the bounds; default that of the pilot's scenario, else 20 dB.
        prior: the spread of delay and Doppler.
        receiver_rate, bandwidth: the sample rate fs and the ideal filter's two-sided width B, in hertz.
        coherent_periods: periods in one window.
        draws: Monte Carlo draws at each of five SNRs, to check the predicted threshold; 0 for none.
        seed: picks those draws.
        progress: show a progress bar on stderr while they run.

    Returns:
        An object that prints as the table of `ddsdr analyze`, and that `plot_analysis` draws. It has
        `bounds`, `papr_db`, `sidelobe_db`, and `threshold_db`, the SNR from which wrong peaks are rare;
        `help` on it lists the rest.

    Example:
        >>> analysis = ddsdr.analyze_pilot(ddsdr.m_sequence(4, chip_rate=1e6), snr_db=10)
        >>> print(f"PAPR {analysis.papr_db:.1f} dB, needs an SNR of {analysis.threshold_db:.0f} dB")
        PAPR 2.8 dB, needs an SNR of -2 dB
    """
    require_pilot(pilot)
    if prior is not None:
        require_prior(prior)
    snr_db = require_decibels("snr_db", design_snr_db(pilot) if snr_db is None else snr_db)
    sampling = sampling_for(pilot, receiver_rate, bandwidth, coherent_periods, any_length=True)
    prior = pilot.prior if prior is None else prior
    drawable = prior_to_draw_from(prior, sampling)  # also refuses a prior that does not fit
    prior = drawable if draws else prior
    prediction = predict_errors(pilot, sampling, prior)
    blind_prior = search_prior(pilot, replace(prior, delay_std=None))
    blind = prediction if prior == blind_prior else predict_errors(pilot, sampling, blind_prior)
    received = replace(
        pilot,
        bandwidth=sampling.bandwidth,
        receiver_rate=sampling.rate,
        coherent_periods=sampling.periods,
        prior=prior,
    )
    measured = None
    if draws:
        centre = prediction.threshold_db if math.isfinite(prediction.threshold_db) else snr_db
        levels = round(centre) + np.array([-6.0, -4, -2, 0, 4])
        measured = monte_carlo(received, levels, draws=draws, seed=seed, progress=progress)
    papr_db = pilot.papr_db
    return Analysis(
        pilot=pilot,
        sampling=sampling,
        prior=prior,
        snr_db=snr_db,
        bounds=bounds(received, snr_db),
        peak_limited_bounds=bounds(received, snr_db - papr_db),
        papr_db=papr_db,
        sidelobe_db=worst_sidelobe_db(pilot, sampling, prior),
        blind_spot=_has_blind_spot(Information.of(pilot, sampling, prior)),
        threshold_db=prediction.threshold_db,
        blind_threshold_db=blind.threshold_db,
        rms_threshold_db=prediction.rms_threshold_db,
        prediction=prediction,
        blind_prediction=blind,
        measured=measured,
    )


def _has_blind_spot(information: Information) -> bool:
    variances = inverse_diagonal(information.unknown_gain)[:, 0]
    return bool(information.weights @ variances / 10 > np.median(variances))


def bandwidths_differ(analyses: Sequence[Analysis]) -> bool:
    """Whether equal SNRs would stand for unequal powers."""
    widths = [analysis.sampling.bandwidth for analysis in analyses]
    return max(widths) > _SAME_BANDWIDTH * min(widths)


def design_snr_db(pilot: Pilot) -> float:
    return DEFAULT_SNR_DB if pilot.scenario is None else pilot.scenario.snr_db
