"""Two-way ranging from closed-form arrivals: ties, lost samples, bursts, motion and clocks."""

import re

import numpy as np
import pytest
from synthetic import C, Radio, hear, pair, survey, true_distance

from ddsdr import DdsdrWarning
from ddsdr.network.starts import CELLS

pytestmark = pytest.mark.filterwarnings("error")

BURSTS = {"period": None, "std": 1e-9, "rate_std": 1e-8}
SOUND = {"speed": 343.0, "period": None, "std": 1e-5, "rate_std": 1e-4, "seconds": 10}
UNEVEN = [tuple(np.cumsum(np.random.default_rng(seed).uniform(0.02, 0.04, 30))) for seed in (1, 2)]
ON_ALREADY = {"sends": -1.3}, {"sends": -2.1}


def check(radios, widest, rows=10, **settings):
    """The summary and the rows are right within their errors, and those are no wider than they need be."""
    result = survey(radios, **settings)
    found = result.distances[0]
    assert found["failure"] is None
    times = found["time_s"] + np.array([0, -1e-3, 1e-3])
    true, before, after = true_distance(radios, times)
    assert abs(found["distance_m"] - true) < 4 * found["distance_std_m"] < 4 * widest
    assert abs(found["speed_mps"] - (after - before) / 2e-3) < 4 * found["speed_std_mps"]
    errors = (result.rows["distance_m"] - true_distance(radios, result.rows["time_s"])) / result.rows[
        "distance_std_m"
    ]
    assert len(errors) >= rows and np.abs(errors).max() < 4.5
    return found


@pytest.mark.parametrize("motion", [{}, {"velocity": (1.3, 0.4)}, {"acceleration": (3.1, 0)}], ids=str)
def test_two_crystals_that_wander_give_millimetres(motion):
    found = check(pair(b=motion), 0.005, rows=85)
    assert found["speed_std_mps"] < 0.002 and (found["tied_by"], found["modulo_m"]) == ("starts", None)


def test_stated_errors_are_neither_small_nor_large():
    radios = pair(31.7, b={"velocity": (-0.8, 0)})
    found = [survey(radios, seed=seed, seconds=0.4).distances[0] for seed in range(20)]
    errors = [
        (each["distance_m"] - true_distance(radios, each["time_s"])) / each["distance_std_m"]
        for each in found
    ]
    assert 0.65 < np.sqrt(np.mean(np.square(errors))) < 1.35
    # Four links of 29 rows, each row good to 50 ps.
    assert np.median([each["distance_std_m"] for each in found]) == pytest.approx(
        5e-11 * C / 29**0.5, rel=0.15
    )


def test_crystals_cancel_exactly_in_speed():
    """The plain sum of the Doppler shifts would leave c·(200 ppm)²/2, which is 6 m/s."""
    assert check(pair(a={"ppm": -97.0}, b={"ppm": 103.0}), 0.02, period=1e-4)["speed_std_mps"] < 0.002


def test_a_path_to_itself_shortens_the_distance_by_half_unless_the_site_gives_it():
    plain = survey(pair(a={"self_path": 0.9}, b={"self_path": -0.3})).distances[0]
    assert plain["distance_m"] == pytest.approx(137.21 - 0.3, abs=0.01)
    check(pair(a={"self_path": 0.9, "keys": {"self_path": 0.9}}), 0.005)
    with pytest.warns(DdsdrWarning, match="under zero; give each a self_path"):
        survey(pair(0.2, a={"self_path": 0.9}))


def test_one_start_ties_them_modulo_half_a_period():
    assert check(pair(1310.4, a=ON_ALREADY[0]), 0.02)["modulo_m"] == pytest.approx(C * 1e-5 / 2)


@pytest.mark.parametrize(
    ("radios", "words"),
    [
        (pair(80, *ON_ALREADY), "Start every recorder first"),
        (pair(4321), "starts do not agree .* twice the flight time"),
        (pair(80, *({**each, "stamp_error": 0.01} for each in ON_ALREADY)), "tied only to 1.41 s"),
        (
            pair(80, {"sends": -1, "stamp_error": 40}, {"stamp_error": 0}),
            "time stamps of a and b are 40 s from",
        ),
    ],
    ids=["untied", "beyond the period", "loose stamps", "stamps against a lone start"],
)
def test_what_cannot_be_tied_is_refused(radios, words):
    result = survey(radios)
    assert result.distances[0]["distance_m"] is None and not len(result.rows)
    assert re.search(words, result.distances[0]["failure"])


@pytest.mark.parametrize("periods", [-1, 1])
def test_a_start_that_is_one_period_out_is_no_distance(periods):
    heard = hear(pair(12.3))
    (start,) = heard[1].starts["b"]
    heard[1].starts["b"] = [start._replace(first=start.first + periods * CELLS)]
    assert "starts do not agree" in survey(pair(12.3), heard).distances[0]["failure"]


def test_stamps_tie_as_well_as_they_are_good():
    def stamped(error):
        return pair(
            80.3,
            *(
                {**each, "stamp_error": sign * error}
                for each, sign in zip(ON_ALREADY, (1, -0.6), strict=True)
            ),
        )

    assert check(stamped(2e-7), 0.005, stamp_error=2e-7)["tied_by"] == "stamps"
    with pytest.warns(DdsdrWarning, match="mostly that of tying"):
        found = check(stamped(1e-3), 5, stamp_error=1e-3)
    assert found["tie_std_m"] == pytest.approx(2**0.5 * 1e-3 * 20.7e-6 * C / 2, rel=0.02)


def test_two_starts_outweigh_wrong_stamps():
    with pytest.warns(DdsdrWarning, match="going by the starts"):
        check(pair(a={"stamp_error": 3600}, b={"stamp_error": 0}), 0.005)


@pytest.mark.parametrize(
    ("a", "b", "lost"),
    [
        ((), ((0.31, 8.192e-4),), "8[12]0 µs"),
        (((0.42, 0.0131074),), (), "13 ms"),
        ((), ((0.35, 2e-3),), "2 ms"),
        (((0.3, 8.192e-4), (0.7, 2e-7)), ((0.6, 8.192e-4),), "8[1-3]0 µs"),
    ],
    ids=["at b", "at a", "whole periods", "at both"],
)
def test_lost_samples_are_counted_in_again(a, b, lost):
    """Uncounted, each millisecond would put the later rows 3 m off."""
    with pytest.warns(DdsdrWarning, match=f"about {lost} of samples were lost"):
        check(pair(a={"lost": a}, b={"lost": b, "velocity": (1.3, 0)}), 0.02, rows=75)


def test_a_loss_that_noise_leaves_in_doubt_widens_the_later_errors():
    radios = pair(b={"lost": ((0.5, 8.192e-4),)})
    with pytest.warns(DdsdrWarning, match="were lost"):
        check(radios, 0.4, std=2e-9)
        rows = survey(radios, std=2e-9).rows
    assert rows["distance_std_m"][-20:].mean() > 1.05 * rows["distance_std_m"][:20].mean()


def test_a_transmitter_that_stalls_is_no_loss():
    check(pair(b={"jumps": ((0.3, 8.15e-4), (0.6, 3.3e-6))}), 0.005, rows=75)


@pytest.mark.parametrize("stall", [8.13e-4, 8.17e-4])
def test_a_stall_that_only_its_own_node_saw_is_not_taken_for_a_loss(stall):
    radios = pair(b={"jumps": ((0.1, stall),)})
    heard = hear(radios)
    heard[0].links["b"], heard[0].starts["b"] = heard[0].links["b"][15:], []
    with pytest.warns(DdsdrWarning, match="pilot steps"):
        check(radios, np.inf, heard=heard)


def test_an_echo_that_takes_over_is_in_the_errors():
    radios = pair()
    heard = hear(radios)
    later = heard[0].links["b"][60:]
    later["delay"] += 8e-8
    later["gain_db"] -= 4
    with pytest.warns(DdsdrWarning, match="echo takes over"):
        check(radios, 0.1, heard=heard)


def test_a_wild_row_is_left_out():
    radios = pair()
    heard = hear(radios)
    heard[1].links["a"]["delay"][[0, 47]] += 3.3e-6
    check(radios, 0.005, heard=heard)


def test_a_node_that_did_not_hear_itself_is_named():
    heard = hear(pair())
    del heard[1].links["b"]
    heard[1].failures["b"] = "no pilot"
    assert survey(pair(), heard).distances[0]["failure"] == "b did not hear itself, which it must: no pilot"


def test_bursts_are_matched_by_their_pattern_among_missed_and_false_ones():
    radios = pair(a={"bursts": UNEVEN[0], "sends": -0.2}, b={"bursts": UNEVEN[1], "sends": -0.1})
    heard, rng = hear(radios, **BURSTS), np.random.default_rng(5)
    for each in heard:
        for name, link in each.links.items():
            false = link[:4].copy()
            false["time"] = rng.uniform(0, 1, 4)
            link = np.concatenate([link[rng.random(len(link)) > 0.1], false])
            each.links[name] = link[np.argsort(link["time"])]
    assert check(radios, 0.15, heard=heard, **BURSTS)["tied_by"] == "bursts"


def test_bursts_stay_right_across_lost_samples():
    a, b = {"bursts": UNEVEN[0], "lost": ((0.3, 0.0112),)}, {"bursts": UNEVEN[1], "lost": ((0.6, 2e-6),)}
    check(pair(a=a, b=b), 0.1, rows=18, **BURSTS)


def test_even_bursts_need_their_start_or_stamps():
    even = {"bursts": tuple(0.03 * np.arange(99))}
    check(pair(a=even, b=even), 0.1, **BURSTS)
    a, b = (even | each for each in ON_ALREADY)
    assert "uneven intervals" in survey(pair(a=a, b=b), **BURSTS).distances[0]["failure"]
    check(pair(a=a | {"stamp_error": 1e-3}, b=b | {"stamp_error": 0}), 0.1, stamp_error=1e-3, **BURSTS)


def test_bursts_of_different_sessions_do_not_match():
    here = hear(pair(a={"bursts": UNEVEN[0]}, b={"bursts": UNEVEN[1]}), **BURSTS)[0]
    there = hear(pair(a={"bursts": UNEVEN[1]}, b={"bursts": UNEVEN[0]}), **BURSTS)[1]
    assert "do not match" in survey(pair(), [here, there], **BURSTS).distances[0]["failure"]


@pytest.mark.parametrize("mover", "ab")
def test_in_sound_the_distance_is_that_of_its_time_whoever_walks(mover):
    """The flight takes 20 ms, in which the walker covers ten times the error."""
    nodes = {name: {"bursts": tuple(10 * np.array(times))} for name, times in zip("ab", UNEVEN, strict=True)}
    nodes[mover] |= {"velocity": (0.7 if mover == "b" else -0.7, 0)}
    check(pair(4.3, **nodes), 0.001, **SOUND)


def test_clocks_and_every_pair_of_three_nodes():
    radios = pair() | {"c": Radio((40.2, 95.1), 3.7, sends=0.15, records=-0.4)}
    result = survey(radios)
    assert [each["nodes"] for each in result.distances] == [["a", "b"], ["a", "c"], ["b", "c"]]
    for each in result.distances:
        assert (
            abs(each["distance_m"] - true_distance(radios, 0, *each["nodes"]))
            < 4 * each["distance_std_m"]
            < 0.03
        )
    first = radios["a"]
    for name in "bc":
        clock, own = result.clocks[name], radios[name]
        now = clock["time_s"] / (1 + first.ppm * 1e-6) + np.array([0, 1e-4])
        ahead = own.clock(now) - own.clock(own.records) - first.clock(now) + first.clock(0)
        receivers = 1e-8 * (abs(own.ppm) - abs(first.ppm))
        assert clock["offset_s"] == pytest.approx(ahead[0] + receivers, abs=5 * clock["offset_std_s"] + 1e-11)
        assert clock["drift_ppm"] == pytest.approx(own.ppm - first.ppm, abs=3e-3)
