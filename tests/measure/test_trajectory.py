"""The fit of delay against time and the test of continuity, against dense least squares and known jumps."""

import numpy as np
import pytest

from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.stream.gap_check import GapCheck
from ddsdr.measure.trajectory.fit import Trajectory
from ddsdr.model.sampling import Sampling
from ddsdr.receiver import ROW

PERIOD, RATE, STD, DRIFT = 1e-3, 2e6, 1e-7, 1.3e-5
SAMPLING = Sampling(PERIOD, RATE, RATE, 1)


@pytest.mark.parametrize("count", [2, 50, 1000])
def test_the_line_is_weighted_least_squares(count):
    rng = np.random.default_rng(count)
    times, stds = 7 + np.sort(rng.random(count)), rng.uniform(0.5, 2, count)
    values = 3 - 40 * times + 0.5 * stds * rng.normal(size=count)
    trajectory = Trajectory()
    for part in np.array_split(np.arange(count), 7):
        trajectory.add(times[part], values[part], stds[part] ** 2)
    (slope, _), covariance = (
        np.polyfit(times, values, 1, w=1 / stds, cov="unscaled")
        if count > 2
        else (
            np.polyfit(times, values, 1),
            [[np.sum(stds**2) / np.ptp(times) ** 2]],
        )
    )
    line = trajectory.line()
    assert line.slope == pytest.approx(slope, rel=1e-9)
    assert line.slope_std == pytest.approx(covariance[0][0] ** 0.5, rel=1e-3)
    assert line.mean == pytest.approx(np.average(values, weights=stds**-2))


def rows_from(first, count, lost=0.0, seed=0):
    """Timed as if nothing was lost."""
    rows = np.zeros(count, ROW)
    rows["time_s"], rows["delay_std_s"], rows["locked"] = (first + np.arange(count)) * PERIOD, STD, 1
    errors = STD * np.random.default_rng(seed).normal(size=count)
    rows["delay_s"] = 3.3e-4 + DRIFT * (rows["time_s"] + lost) - lost + errors
    return rows


def verdict(declared, lost, seed=0):
    """Of a gap of so many samples."""
    before, after = rows_from(0, 300, seed=seed), rows_from(302, 4, lost / RATE, seed + 100)
    return GapCheck(SAMPLING, RATE).verdict(Gap(declared / RATE), before, after)


def test_a_true_gap_stands_whatever_the_noise():
    assert {(each.lost, each.warning) for each in (verdict(777, 777, seed) for seed in range(40))} == {
        (777, "")
    }


def test_a_gap_that_is_ten_standard_deviations_wrong_is_corrected():
    corrected = verdict(781, 777)
    assert corrected.lost == 777 and "the pilot's timing fits" in corrected.warning
    assert verdict(5, 0).lost is None


def test_the_drift_rests_only_on_the_rows_since_the_last_jump():
    before, after = rows_from(0, 300), rows_from(302, 4, 20_777 / RATE, seed=1)
    before["delay_s"][:200] += 4e-5
    assert GapCheck(SAMPLING, RATE).verdict(Gap(20_777 / RATE), before, after).warning == ""
