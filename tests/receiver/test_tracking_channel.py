"""The tracking channel's states and log, paths that come and go, and the false-alarm rate of a whole run."""

import logging
import re

import numpy as np
import pytest
from dwells import BAND, COUNT, DELAY, PERIOD, PILOT, link
from signals import noise

import ddsdr

pytestmark = pytest.mark.filterwarnings("ignore::ddsdr.DdsdrWarning")


def repeated(periods, **channel):
    """A long link with no noise, whose Doppler shift is a whole number of cycles in 50 periods."""
    return np.tile(link(50, power=0, doppler=1 / (50 * PERIOD), **channel), periods // 50)


def with_noise(samples, power=0.01):
    return samples + noise(np.random.default_rng(4), samples.size, power)


def test_the_channel_passes_through_its_states_and_logs_why(caplog):
    period = np.arange(12_000 * COUNT) // COUNT
    samples = with_noise(repeated(12_000) * (period % 3000 < 1500))
    with caplog.at_level(logging.INFO, "ddsdr.receiver"):
        rows = ddsdr.estimate(samples, PILOT, BAND, coherent_periods=10)
    states = re.findall(r"-> (\w+)", caplog.text)
    # The first pause ends the track. The pilot has kept its timing, so it coasts through the later ones.
    assert states[:9] == ["VERIFY", "TRACK", "SEARCH", "VERIFY", "TRACK", "COAST", "TRACK", "COAST", "TRACK"]
    assert re.search(r"peak E/N0 [\d.]+ dB, threshold [\d.]+ dB; acquired at delay 13\.3\d* µs", caplog.text)
    assert "no detection" in caplog.text and "has fallen by" in caplog.text
    assert rows["locked"].mean() == pytest.approx(0.5, abs=0.01)


def test_the_command_logs_a_refusal_only_when_asked(cli):
    ddsdr.write_pilot("pilot", PILOT)
    ddsdr.write_recording("capture", link(100, doppler=3 / PERIOD), BAND)
    arguments = "acquire", "capture", "--pilot", "pilot", "--max-doppler", "1k"
    assert re.search(
        r"refused, since it lies outside the Doppler span, at 297\d\d", cli(*arguments, "-v").err
    )
    assert "searched" not in cli(*arguments).err


def test_a_path_that_comes_and_goes_has_rows_only_while_it_is_there():
    time = np.arange(15_000 * COUNT) / BAND
    echo = repeated(15_000, taps=[(9.4, 0.4j)]) * ((time > 0.1) & (time < 0.9))
    rows = ddsdr.estimate(with_noise(repeated(15_000) + echo), PILOT, BAND, paths=2, coherent_periods=50)
    first, second = (rows[(rows["path"] == path) & (rows["locked"] == 1)] for path in (0, 1))
    assert len(first) > 0.98 * 299 and first["stretch"].max() == 0
    assert 0.1 < second["time_s"][0] < 0.4 and second["time_s"][-1] == pytest.approx(0.9, abs=0.01)
    assert np.abs((second["delay_s"] - DELAY - 9.4 / BAND) / second["delay_std_s"]).max() < 4.5
    assert not (rows["path"][rows["time_s"] > 1.1] == 1).any()  # it is no longer tracked


def test_noise_locks_in_no_more_runs_than_the_false_alarm_probability_says():
    rng, pilot = np.random.default_rng(6), ddsdr.m_sequence(4, 2e3)
    runs = (noise(rng, 6000) for _ in range(30))  # 1.5 s, in which each makes some tens of searches
    alarms = sum(ddsdr.estimate(each, pilot, 4e3, pfa=0.1, max_doppler=50)["locked"].any() for each in runs)
    assert alarms <= 6
