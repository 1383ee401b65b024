"""The error budget's sums, and the oscillators' term in it."""

import numpy as np
import pytest

from ddsdr.receiver import ROW, empirical
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.tracking.scatter import Scatter


def written(budget):
    rows = np.zeros(2, ROW)
    budget.write(rows)
    return rows


def test_all_terms_make_the_error_and_the_biases_make_its_floor():
    budget = ErrorBudget().add(Term.THERMAL, delay=np.array([9.0, 0.0]), doppler=1.0)
    budget.add(Term.OSCILLATOR, doppler=3.0).add(Term.MULTIPATH, delay=7.0).add(Term.TIMING, delay=9.0)
    rows = written(budget)
    assert rows[["delay_std_s", "delay_floor_s", "doppler_std_hz", "doppler_floor_hz"]].tolist() == [
        (5, 4, 2, 0),
        (4, 4, 2, 0),
    ]
    both = written(ErrorBudget.of(rows) + budget)
    np.testing.assert_allclose(both["delay_std_s"], 2**0.5 * rows["delay_std_s"])
    np.testing.assert_allclose(both["delay_floor_s"], 2**0.5 * rows["delay_floor_s"])
    assert str(budget).startswith(
        "in delay thermal 3 s, multipath 2.6 s, timing 3 s; in Doppler thermal 1 Hz"
    )


def test_a_prior_gives_the_posterior_variance_and_shrinks_the_bias():
    budget = ErrorBudget().add(Term.THERMAL, delay=3.0).add(Term.MULTIPATH, delay=1.0)
    rows = written(budget.under_delay_prior(12 / (12 + 4)))
    assert rows["delay_std_s"][0] ** 2 == pytest.approx(1 / (1 / 12 + 1 / 4))
    assert rows["delay_floor_s"][0] == pytest.approx(0.75)


def test_steady_motion_and_stated_noise_add_no_scatter():
    values = 5 * np.arange(500.0) + np.random.default_rng(0).normal(size=500)
    assert not Scatter(1, 1.0).excess(values, np.ones(500)).any()


def test_white_jitter_is_measured():
    values = 3 * np.random.default_rng(1).normal(size=3000)
    assert Scatter(1, 1.0).excess(values, np.ones(3000))[0] == pytest.approx(8, rel=0.15)


def test_wander_that_neighbours_share_is_covered():
    # Wander that lasts for a few rows, as a synthesizer's does. Second differences see a fifth of it.
    wander = np.convolve(np.random.default_rng(2).normal(size=4003), np.ones(4) / 2, "valid")
    stated = Scatter(1, empirical.SLOW_WANDER).excess(10 * wander, np.ones(4000))[0]
    assert 0.5 < stated / np.var(10 * wander) < 2
