"""The one posterior over ambiguous peaks, and the plans and penalties of the searches."""

import math
from dataclasses import replace

import numpy as np
import pytest
from dwells import BAND, PERIOD, PILOT, dwell, link

import ddsdr
from ddsdr.receiver.acquisition.acquirer import Acquirer
from ddsdr.receiver.acquisition.plans import plans_for, tracking_plans
from ddsdr.receiver.acquisition.posterior import Posterior, doppler_log_prior
from ddsdr.receiver.acquisition.shifts import ShiftSearch
from ddsdr.receiver.config import configure
from ddsdr.receiver.detection.detector import Detection
from ddsdr.receiver.front.buffer import Block, SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.tracking.scheduler import SearchScheduler

CARRIER = 915e6


def test_the_posterior_normalizes_its_weights():
    posterior = Posterior(np.log([0.2, 0.7, 0.1]) + 1e4)
    assert (posterior.best, posterior.margin) == (1, pytest.approx(math.log(3.5)))
    assert posterior.mean(np.array([1.0, 2.0, 10.0])) == pytest.approx(2.6)
    assert posterior.is_ambiguous and not Posterior(np.log([1, 5e-4])).is_ambiguous


def by_drift(spacing, doppler, implied, std_hz=20.0, **options):
    """Of peaks that fit the samples alike, the best one's Doppler shift, and whether it is ambiguous."""
    config = configure(ddsdr.zadoff_chu(61, 61 * spacing), 1e7, {"carrier": CARRIER, **options})
    dopplers = doppler + spacing * np.arange(-20, 21)
    posterior = Posterior(doppler_log_prior(config, dopplers, -implied / CARRIER, std_hz / CARRIER))
    return dopplers[posterior.best], posterior.is_ambiguous


def test_the_drift_chooses_among_peaks_that_are_far_apart():
    assert by_drift(5e3, -12_345.0, -12_360) == (-12_345, False)
    assert by_drift(5e3, -12_345.0, -12_345 + 359) == (-12_345, False)  # a tuner's step
    assert by_drift(5e3, -12_345.0, -12_360, std_hz=3e3)[1]


def test_a_tuners_step_leaves_close_peaks_ambiguous():
    assert by_drift(370.0, -2345.0, -2345 + 359, std_hz=10)[1]


def test_a_drift_that_agrees_with_no_peak_chooses_none():
    assert by_drift(20e3, -12_345.0, -4_000)[1]


def test_a_peak_outside_the_span_is_weighed_too():
    assert by_drift(20e3, 900.0, 900, max_doppler=1e3) == (900, False)
    assert by_drift(20e3, 900.0, 900, std_hz=1e6, max_doppler=1e3) == (900, False)
    assert by_drift(20e3, 900.0, 20_900, std_hz=2, max_doppler=1e3)[1]


def test_shifts_of_the_harmonics_spacing_are_found_in_one_estimate():
    moved = np.roll(PILOT.coefficients * np.exp(-2j * np.pi * PILOT.frequencies * 7.3e-6), 3)
    moved[:3] = 0
    estimate = dwell(link(40, lines=PILOT.coefficients + 2 * moved), 4).estimate
    search = ShiftSearch(estimate, 5 / PERIOD)
    peak = search.refined(search.highest()[0])[0]
    assert (peak.doppler - estimate.doppler) * PERIOD == pytest.approx(3)
    assert peak.delay * BAND == pytest.approx(7.3, abs=0.2)


def test_all_the_searches_of_a_silence_share_the_false_alarm_probability():
    config = configure(PILOT, BAND, {"pfa": 0.01})
    scheduler = SearchScheduler(config, Acquirer(History(config)), 0)
    buffer, total = SampleBuffer.of(Block(np.ones(2**23, np.complex64), 0)), 0.0
    for _ in range(200):
        while scheduler.due is None:
            assert scheduler.advance(buffer, False)
        # Noise that passes the threshold then earns the penalty with the probability exp(−penalty).
        total += scheduler.pfa * math.exp(-scheduler.penalty(Detection(15.0, 15.0)))
        scheduler.fail(0)
    assert total == pytest.approx(0.01, rel=0.01)


def test_one_search_and_a_track_use_the_same_plans():
    sound = replace(ddsdr.m_sequence(9, 4e3), carrier=19e3, propagation_speed=343.0)
    config = configure(sound, 8e3, {})
    short = [plan for plan in tracking_plans(config) if plan.periods == 1]
    assert [(each.span, each.drifting) for each in plans_for(config, 1, 1)] == [
        (each.span, each.drifting) for each in short
    ]
    assert short[-1].drifting
