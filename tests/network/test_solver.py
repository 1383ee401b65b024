"""The least-squares model and the sums over epochs, against closed forms and Monte Carlo runs."""

import numpy as np
import pytest
from synthetic import C, hear, pair

from ddsdr.network.averaging import average
from ddsdr.network.epochs import tabulate
from ddsdr.network.links import ARRIVAL, line_weights
from ddsdr.network.solver import Observations, inverse, one_unknown
from ddsdr.network.ties import Tie

# Links aa, ab, ba and bb: a column for each sender, and then for each recorder.
FREE = np.array([[1, 0, 1, 0], [0, 1, 1, 0], [1, 0, 0, 1], [0, 1, 0, 1]], float)
CROSSES = np.array([0, 1, 1, 0.0])


def test_a_double_difference_drops_every_clock_and_adds_the_variances():
    stds, shared = np.array([0.01, 0.3, 0.2, 0.02]), np.array([[0], [0], [0.7], [-0.2]])
    values = FREE @ [3.1e6, -2.7e5, 911.3, 4.4e6] + 137.21 * CROSSES
    distance, std = one_unknown(Observations(values, stds**2, shared, FREE), CROSSES)
    assert distance == pytest.approx(137.21, abs=1e-6)
    assert std == pytest.approx(np.sqrt(stds @ stds + 0.9**2) / 2)


def test_an_epoch_that_lacks_a_link_has_no_result():
    values = np.tile(5.3 * CROSSES, (2, 1))
    values[1, 2] = np.nan
    distance, _ = one_unknown(Observations(values, np.ones((2, 4)), np.zeros((2, 4, 0)), FREE), CROSSES)
    assert distance[0] == pytest.approx(5.3) and np.isnan(distance[1])


def test_the_inverse_is_the_textbooks_and_leaves_an_open_direction_vague():
    jacobian = np.random.default_rng(1).standard_normal((5, 2))
    gain, covariance = inverse(jacobian, 1e8)
    assert covariance == pytest.approx(np.linalg.inv(jacobian.T @ jacobian))
    assert gain == pytest.approx(np.linalg.pinv(jacobian))
    assert np.sqrt(np.diag(inverse(np.array([[2.0, 0.0]]), 1e4)[1])) == pytest.approx([0.5, 1e4])


def test_line_weights_are_those_of_a_weighted_fit():
    rng = np.random.default_rng(2)
    times, values, stds = np.sort(rng.uniform(3, 4, 9)), rng.standard_normal(9), rng.uniform(1, 3, 9)
    value, slope = (each @ values for each in line_weights(times, stds**2, 4.17))
    assert [slope, value] == pytest.approx(np.polyfit(times - 4.17, values, 1, w=1 / stds))


def noisy_table(rng, stated=1e-10, real=1e-10, floor=0.0):
    """Four links of different spacings with nothing but noise in them."""
    tie = Tie({}, {}, "starts")
    for number, (side, name) in enumerate(
        [(tie.hub, "a"), (tie.hub, "b"), (tie.other, "a"), (tie.other, "b")]
    ):
        times = np.arange(0.003 * number, 0.3, (0.01, 0.007, 0.01, 0.002)[number])
        side[name] = link = np.zeros(len(times), ARRIVAL)
        link["time"], link["std"], link["floor"], link["rate"] = times, stated, floor, np.nan
        link["delay"] = real * rng.standard_normal(len(times))
    return tabulate("a", {"b": tie}, ["a", "b"], C, 1e-3)


@pytest.mark.parametrize("real", [1e-10, 4e-10], ids=["as stated", "understated"])
def test_stated_errors_of_rows_and_of_their_mean_are_the_real_ones(real):
    rng, rows, means = np.random.default_rng(3), [], []
    for _ in range(30):
        table = noisy_table(rng, real=real)
        crosses = np.array([link.recorder != link.sender for link in table.links], float)
        rows.append(np.divide(*one_unknown(table.rows()[0], crosses)))
        means.append(np.divide(*one_unknown(average(table).ranges, crosses)))
    assert np.std(rows) == pytest.approx(1, abs=0.15)
    assert np.std(means) == pytest.approx(1, abs=0.3)


def test_a_floor_does_not_average_down():
    table = noisy_table(np.random.default_rng(4), floor=2e-9)
    crosses = np.array([link.recorder != link.sender for link in table.links], float)
    assert one_unknown(average(table).ranges, crosses)[1] == pytest.approx(2e-9 * C, rel=0.01)


def test_the_closed_form_site_is_one_that_a_plain_sum_gets_wrong():
    """Guards the other tests: without a tie, these clocks put the distance metres off."""
    a, b = hear(pair())
    at = 0.5
    delays = [
        np.interp(at, each.links[name]["time"], each.links[name]["delay"]) for each in (a, b) for name in "ab"
    ]
    plain = (delays[1] + delays[2] - delays[0] - delays[3]) % 1e-5 * C / 2
    assert abs(plain - 137.21) > 30
