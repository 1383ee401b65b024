"""Positions from closed-form arrivals, and the geometries that must be refused."""

import numpy as np
import pytest
from synthetic import C, Radio, survey, yard

from ddsdr import DdsdrWarning

pytestmark = pytest.mark.filterwarnings("error")

STEADY = {"period": 1e-3, "std": 5e-9, "rate_std": 1e-9, "seconds": 0.5}
IN_LINE = ((0, 0), (900, 0), (400, 0))


def check(radios, widest, name="tag", **settings):
    result, node = survey(radios, **STEADY | settings), radios[name]
    found = result.positions[name]
    assert found["failure"] is None
    error = found["position_m"] - node.place(found["time_s"])
    assert (
        error @ np.linalg.solve(found["covariance_m2"], error) < 4.5**2
        and max(found["position_std_m"]) < widest
    )
    velocity = node.velocity + found["time_s"] * np.asarray(node.acceleration)
    assert np.all(np.abs(found["velocity_mps"] - velocity) < 4 * np.array(found["velocity_std_mps"]))
    rows = result.rows[result.rows["node"] == list(radios).index(name)]
    assert len(rows) >= 10
    for axis, true in zip("xyz", node.place(rows["time_s"]).T, strict=False):
        assert np.abs((rows[f"{axis}_m"] - true) / rows[f"{axis}_std_m"]).max() < 4.5
    return result


def test_the_covariance_is_that_of_time_differences():
    radios = yard()
    result = check(radios, 0.3)
    towards = np.array([np.subtract(radios["tag"].position, radios[f"r{n}"].position) for n in range(4)])
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    towards -= towards.mean(axis=0)
    expected = 2 * (5e-9 * C) ** 2 / len(result.rows) * np.linalg.inv(towards.T @ towards)
    assert result.positions["tag"]["covariance_m2"] == pytest.approx(expected, abs=0.15 * expected.max())
    assert result.positions["tag"]["spare"] == 1
    for name in ("r1", "r3", "beacon", "tag"):
        clock = result.clocks[name]
        assert (
            abs(clock["drift_ppm"] - radios[name].ppm + radios["r0"].ppm) < 4 * clock["drift_std_ppm"] + 2e-3
        )
    r2, r0, now = radios["r2"], radios["r0"], result.clocks["r2"]["time_s"] / (1 + 17.3e-6)
    ahead = r2.clock(now) - r2.clock(r2.records) - r0.clock(now) + 1e-8 * (abs(r2.ppm) - abs(r0.ppm))
    assert abs(result.clocks["r2"]["offset_s"] - ahead) < 4 * result.clocks["r2"]["offset_std_s"] < 1e-8


def test_a_tag_that_turns_is_followed():
    check(yard(velocity=(30, 10), acceleration=(-40, 0)), 0.25, std=1e-9)


def test_bursts():
    radios, rng = yard(), np.random.default_rng(1)
    for name in ("beacon", "tag"):
        radios[name].bursts = tuple(np.cumsum(rng.uniform(0.02, 0.03, 16)))
    check(radios, 0.7, period=None)


def test_heights_and_coordinates_far_from_their_origin():
    shift = np.array([5.1e5, 5.4e6, 0])
    corners = [(0, 0, 2), (900, 50, 95), (850, 1000, 10), (-60, 800, 160), (400, 300, 310)]
    tag, beacon, *corners = (shift + np.array([(312.4, 571.9, 43.1), (400, 450, 5), *corners])).tolist()
    check(yard(tag, corners, beacon), 1.5)


def test_a_recorder_finds_its_own_place_from_beacons():
    beacons = {
        f"b{n}": Radio(at, 3.0 * n, sends=0.05 + 0.01 * n, known=True)
        for n, at in enumerate([(0, 0), (900, 50), (850, 1000), (-60, 800)])
    }
    ends = {
        "base": Radio((400, 450), -7.7, records=0, known=True),
        "rover": Radio((612.3, 207.7), 15.1, records=0.02),
    }
    check(ends | beacons, 0.3, "rover")


def test_two_tags_and_a_recorder_that_cannot_be_tied():
    radios = yard() | {"other": Radio((701.3, 150.8), 6.6, sends=0.1)}
    radios["late"] = Radio((100, 100), 2.0, records=0.15, known=True)
    with pytest.warns(DdsdrWarning, match="late is left out .* nothing ties"):
        result = check(radios, 0.5, "other")
    assert result.positions["tag"]["position_m"] == pytest.approx(radios["tag"].position, abs=1)


def test_a_mirror_image_is_refused_until_the_site_says_which_side():
    found = survey(yard(corners=IN_LINE), **STEADY).positions["tag"]
    assert found["position_m"] is None and "mirror" in found["failure"] and "near:" in found["failure"]
    assert np.array(sorted(found["candidates_m"], key=lambda at: at[1])) == pytest.approx(
        np.array([(312.4, -571.9), (312.4, 571.9)]), abs=8
    )
    check(yard((312.4, -571.9), IN_LINE, keys={"near": (300, -200)}), 3)


def test_a_hint_for_one_node_settles_the_mirror_images_of_those_that_hear_it():
    radios = {
        "a": Radio((0, 0), -9.3, sends=0.06, records=0, known=True),
        "b": Radio((500, 0), 11.4, sends=0.07, records=0.01, known=True),
        "c": Radio((120.3, 410.7), 3.1, sends=0.08, records=0.02, keys={"near": (0, 100)}),
        "d": Radio((380.9, -260.2), -5.2, sends=0.09, records=0.03),
    }
    assert survey(radios, **STEADY).positions["d"]["position_m"] == pytest.approx((380.9, -260.2), abs=1)


@pytest.mark.parametrize(
    "radios",
    [
        yard(corners=IN_LINE[:2]),
        yard((1500, 0), IN_LINE),
        yard((9e4, 7e4)),
        yard() | {"beacon": Radio((400, 450), 1.2, sends=0.06)},
    ],
    ids=["two recorders", "on their line", "far outside", "no beacon"],
)
def test_an_open_position_is_refused(radios):
    result = survey(radios, **STEADY)
    assert "leaves it open" in result.positions["tag"]["failure"] and not len(result.rows)


def test_a_wrong_known_position_shows_as_a_misfit_and_widens_the_errors():
    radios = yard()
    radios["r1"].keys = {"position": (900, 350)}
    with pytest.warns(DdsdrWarning, match="check the known positions"):
        found = survey(radios, **STEADY).positions["tag"]
    assert min(found["position_std_m"]) > 1


def test_a_period_too_short_for_the_site_needs_both_starts():
    check(yard(), 0.3, period=2e-6)
    radios = yard()
    radios["tag"].sends = -1.0
    with pytest.warns(DdsdrWarning, match="too far apart for a period of 2 µs"):
        assert survey(radios, **STEADY | {"period": 2e-6}).positions["tag"]["position_m"] is None
