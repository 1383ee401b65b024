"""Sets of pilots for a site."""

from dataclasses import replace

import numpy as np
import pytest

import ddsdr
from ddsdr.design.pilot_sets import CrossPenalty, design_pilot_set, for_a_site, worst_cross_db

SCENARIO = ddsdr.Scenario(32e-6, 1e6, prior=ddsdr.Prior(1e-7, 100), max_doppler=20e3)


def by_brute_force(one, other):
    times = np.arange(512) * one.period / 512
    p, q = (each.samples(512 / one.period) / np.sqrt(each.power) for each in (one, other))
    shifted = q * np.exp(2j * np.pi * np.outer(np.array([-1, 0, 1]) / one.period, times))
    return 20 * np.log10(
        np.abs(np.array([np.roll(p, lag) for lag in range(512)]) @ shifted.conj().T).max() / 512
    )


def test_a_set_keeps_the_limits_and_correlates_less_than_other_seeds_do():
    first, second = design_pilot_set(SCENARIO, 2)
    plain = ddsdr.design_pilot(replace(SCENARIO, seed=1))
    assert worst_cross_db([first, second], SCENARIO) == pytest.approx(by_brute_force(first, second), abs=0.15)
    assert by_brute_force(first, second) < by_brute_force(first, plain) - 1
    assert second.papr_db <= plain.papr_db + 0.3


def test_the_penaltys_gradient():
    rng = np.random.default_rng(1)
    other, start, step = rng.standard_normal((3, 24)).view(complex)
    penalty = CrossPenalty([ddsdr.Pilot(other, 12e-6, 1e6)], np.arange(-1, 2), -9.0, 4)
    start /= np.linalg.norm(start)
    value, gradient = penalty(start)
    slope = (penalty(start + 1e-6 * step)[0] - penalty(start - 1e-6 * step)[0]) / 2e-6
    assert value > 0 and slope == pytest.approx(np.vdot(gradient, step).real, rel=1e-5)


def test_the_period_covers_the_range_there_and_back():
    job = {"max_range": "8 m", "max_speed": "0.5 m/s", "update_rate": "5 Hz"}
    keys = {"radio": "sound-card", "carrier": "12 kHz", "bandwidth": "6 kHz", "job": job}
    one_way = ddsdr.load_scenario(keys)
    both_ways = for_a_site(one_way)
    assert one_way.period < 2 * 8 / 343 < 7 / 8 * both_ways.period and both_ways.job == one_way.job
    assert both_ways.period * both_ways.coherent_periods <= 0.2
    with pytest.raises(ddsdr.InputError, match="method: direct"):
        for_a_site(ddsdr.Scenario(10e-6, 2e6, prior=ddsdr.Prior(50e-9, 5e3), method="eigen"))
