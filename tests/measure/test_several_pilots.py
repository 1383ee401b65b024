"""Several pilots in one pass: each keeps its own truth, and they share one table."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ddsdr
from ddsdr import DdsdrWarning, InputError, Pilot
from ddsdr.measure.stream.interleave import Interleaver

RATE, PERIOD = 1e6, 5e-4
ABSENT, WEAK, STRONG, LONGER = (
    Pilot(np.exp(2j * np.pi * np.random.default_rng(seed).random(count)) / 200, count / 798e3, 8e5, name=name)
    for seed, (name, count) in enumerate([("a", 399), ("b", 399), ("c", 399), ("d", 559)])
)
TRUTH = {1: (123.456e-6, 171.3), 2: (371.217e-6, -260.9)}


def arriving(pilot, delay, doppler, count=40_000):
    return pilot.samples(RATE, count, delay=delay) * np.exp(2j * np.pi * doppler * np.arange(count) / RATE)


def noise(count=40_000):
    return np.random.default_rng(7).normal(0, 0.002, (count, 2)) @ [1, 1j]


@pytest.fixture(scope="module")
def air():
    """The second pilot lies 20 dB under the third."""
    return 0.1 * arriving(WEAK, *TRUTH[1]) + arriving(STRONG, *TRUTH[2]) + noise()


@pytest.fixture
def files(cli, air):
    Path("set").mkdir()
    for pilot in (STRONG, ABSENT, WEAK):
        ddsdr.write_pilot(f"set/{pilot.name}", pilot)
    ddsdr.write_recording("air", air, RATE, carrier=1e8)


def test_a_weak_pilot_is_followed_beside_a_strong_one(air):
    result = ddsdr.track(air, [ABSENT, WEAK, STRONG], RATE, max_doppler=500)
    rows = result.rows
    assert (
        rows.dtype.names == (*ddsdr.ROW.names[:-1], "pilot", "track") and (np.diff(rows["sample"]) >= 0).all()
    )
    assert [each.detected for each in result.pilots] == [False, True, True] and result.detected
    assert [each["pilot"] for each in result.summary["pilots"]] == ["a", "b", "c"]
    assert result.summary["rows"] == len(rows) == sum(len(each.rows) for each in result.pilots)
    for index, (delay, doppler) in TRUTH.items():
        own = rows[(rows["pilot"] == index) & (rows["locked"] == 1)]
        assert len(own) >= 75 and np.std(own["delay_s"]) < 12e-9  # a third of what the neighbour would cause
        assert abs(own["delay_s"].mean() - delay) < 5e-9 and abs(own["doppler_hz"].mean() - doppler) < 3
    legend = ddsdr.plot_track(result).axes[-1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["1: b", "2: c"]


def test_each_pilot_has_its_own_reference_and_range(air):
    cabled = arriving(WEAK, 3e-6, 0) + arriving(STRONG, 5e-6, 0) + noise()[::-1]
    pilots = [replace(WEAK, carrier=1e8), STRONG]
    for measure in (ddsdr.search, ddsdr.track):
        result = measure(np.stack([air, cabled], axis=1), pilots, RATE, reference_channel=1, max_doppler=500)
        weak, strong = result.summary["paths"]
        assert (weak["pilot"], strong["pilot"]) == (0, 1) and "range_m" not in strong
        assert weak["range_m"] == pytest.approx(299792458 * (TRUTH[1][0] - 3e-6), abs=3)
        assert strong["delay_s"] == pytest.approx(TRUTH[2][0] - 5e-6 - PERIOD, abs=1e-8)
    assert np.isnan(result.pilots[1].rows["range_m"]).all()


def test_a_folder_gives_one_table(cli, files):
    flags = ("air", "--max-doppler", 500, "--pilot")
    done = cli("acquire", *flags, "set", "--plot", "search.svg")
    lines = [line.split()[:2] for line in done.out.splitlines()[1:4]]
    assert done.status == 0 and done.err == "" and "2 of 3 pilots" in done.out
    assert (
        lines == [["2", "set/c"], ["1", "set/b"], ["0", "set/a"]] and "0: a" in Path("search.svg").read_text()
    )
    listed = json.loads(cli("acquire", *flags, "set/c", "--pilot", "set/b", "--json").out)
    assert [each["pilot"] for each in listed["pilots"]] == ["set/c", "set/b"]
    assert listed["paths"][1]["delay_s"] == pytest.approx(TRUTH[1][0], abs=1e-8)
    assert ddsdr.search("air", "set", max_doppler=500).pilots[1].paths[0]["range_m"] > 3e4

    done = cli("estimate", *flags, "set")
    assert done.status == 0 and done.out.partition("\n")[0].endswith(",displacement_m,pilot,track")
    assert "1 pilot: 0 (set/a)" in done.err and done.err.count("path 0") == 2
    assert cli("estimate", *flags, "set", "--summary", "set/b.sigmf-meta").status == 2
    ddsdr.write_recording("quiet", noise(), RATE)
    for command in ("acquire", "estimate"):
        assert cli(command, "quiet", "--pilot", "set", "--max-doppler", 500).status == 1


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("simulate --pilot set/a --pilot set/b -o x", "give --pilot once"),
        ("calibrate air --pilot set/a --pilot set/b", "give --pilot once"),
        ("calibrate air --pilot set", "is a folder"),
        ("acquire air --pilot set --pilot set/b", "pilots 1 and 3"),
        ("acquire air --pilot empty", "holds no pilot"),
    ],
)
def test_sets_that_cannot_be_measured_are_refused(cli, files, command, cause):
    Path("empty").mkdir()
    done = cli(*command.split())
    assert done.status == 2 and cause in done.err


def test_an_empty_list_is_refused(air):
    with pytest.raises(InputError, match="empty"):
        ddsdr.search(air, [], RATE)


def test_one_locked_pilot_judges_a_gap_for_all(tmp_path):
    """The stamps claim 100 lost samples of a true 137."""
    both = arriving(WEAK, *TRUTH[1]) + arriving(LONGER, 4e-4, 50) + arriving(STRONG, *TRUTH[2]) + noise()
    path = ddsdr.write_recording(tmp_path / "cut", np.delete(both, np.s_[20_000:20_137]), RATE)
    metadata = json.loads(path.read_text())
    metadata["captures"] = [{"core:sample_start": n, "core:global_index": n + n // 200} for n in (0, 20_000)]
    path.write_text(json.dumps(metadata))
    for pilots, doubted in (([ABSENT, WEAK, STRONG], False), ([LONGER, WEAK, STRONG], True)):
        with pytest.warns(DdsdrWarning) as caught:
            result = ddsdr.track(path, pilots, max_doppler=500)
        assert any("timing fits 137" in str(each.message) for each in caught)
        for index, (delay, _) in TRUTH.items():
            rows = result.pilots[index].rows
            after = rows[(rows["locked"] == 1) & (rows["sample"] > 20_000)]
            assert abs(np.median(after["delay_s"]) - delay) < 5e-8
            assert (after["delay_std_s"].min() > PERIOD / 4) == doubted


def test_rows_wait_for_the_slowest_pilot_and_keep_their_windows_whole():
    def rows(*windows):
        made = np.zeros(2 * len(windows), ddsdr.ROW)
        made["path"], made["sample"] = [0, 1] * len(windows), np.repeat(windows, 2) + [0, 7] * len(windows)
        return made

    table = Interleaver([rows(), rows()])
    assert not len(table.push(0, rows(0, 10, 20)))
    early = table.push(1, rows(5, 15))
    assert early["sample"].tolist() == [0, 7, 5, 12, 10, 17] and early["pilot"].tolist() == [0, 0, 1, 1, 0, 0]
    assert table.finish()["sample"].tolist() == [15, 22, 20, 27]


def test_a_search_of_the_sky(cli, recordings):
    assert cli("pilot", "gps-ca", "--prn", "1-32", "-o", "sky").status == 0
    capture = recordings / "pocketsdr/L1_20211202_084700_4MHz_IQ.bin"
    flags = ("--datatype", "ci8", "--sample-rate", "4M", "--max-doppler", "5k")
    done = cli("acquire", capture, *flags, "--pilot", "sky", "--json")
    found = {each["pilot"]: each["paths"][0] for each in json.loads(done.out)["pilots"] if each["detected"]}
    assert done.status == 0 and done.err.count("\n") <= 1 and len(found) <= 14
    assert {f"sky/prn{prn:02}" for prn in (4, 16, 18, 26, 29, 31, 32)} <= found.keys()
    assert found["sky/prn31"]["delay_s"] * 4e6 == pytest.approx(1158.9, abs=0.5)


def test_a_strong_satellite_is_not_followed_as_an_absent_one(recordings):
    path = recordings / "pocketsdr" / "L1_20211202_084700_4MHz_IQ.bin"
    samples = np.fromfile(path, np.int8).astype(np.float32).view(np.complex64)
    for start in range(0, 1_400_000, 320_000):
        assert not ddsdr.acquire(
            samples[start:], ddsdr.gps_ca(24), 4e6, max_doppler=5e3, coherent_periods=20, periods=160
        ).detected


@pytest.mark.parametrize("other_db", [25, 3])
def test_a_pilot_that_starts_later_is_measured_promptly_and_as_well_as_alone(other_db):
    own, other = (ddsdr.gold_code(7, chip_rate=1e6, index=index) for index in (1, 2))
    link = {"sample_rate": 2e6, "periods": 700}
    late = ddsdr.simulate(own, delay=31.7e-6, doppler=170, **link)
    early = 10 ** (other_db / 20) * ddsdr.simulate(other, delay=90.2e-6, doppler=-420, **link)
    time = np.arange(late.size) / 2e6
    noise = 0.2 * np.random.default_rng(0).normal(size=(late.size, 2)) @ [1, 1j]
    rows = ddsdr.track(
        late * (time > 0.04) + early * (time > 0.015) + noise, [own, other], 2e6, interval=2e-3
    ).rows
    rows = rows[(rows["pilot"] == 0) & (rows["time_s"] > 0.06)]
    alone = ddsdr.estimate(late + noise, own, 2e6, interval=2e-3)
    assert rows["locked"].mean() > 0.9
    assert np.nanmedian(rows["delay_std_s"]) == pytest.approx(np.median(alone["delay_std_s"]), rel=0.25)
    assert np.nanmax(np.abs(rows["delay_s"] - 31.7e-6) / rows["delay_std_s"]) < 4.5
