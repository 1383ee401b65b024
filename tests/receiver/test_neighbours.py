"""Strong pilots are subtracted, so that they neither hide a weak one nor cost it accuracy."""

import numpy as np
import pytest
from signals import noise, noise_like, rms, shifted, turned

from ddsdr import Pilot
from ddsdr.receiver.bank import Bank
from ddsdr.receiver.blind_search import acquire_all
from ddsdr.receiver.config import configure

RATE, LENGTH, PERIODS, NOISE = 1e6, 250, 300, 0.01
SENT = [noise_like(np.random.default_rng(seed), LENGTH) for seed in range(4)]
PILOTS = [Pilot.from_samples(each, RATE) for each in SENT]  # the last is never sent
LAGS, DOPPLERS = (61.237, 180.913, 7.458), (171.3, -260.9, 44.4)
BOUND = 1 / (2 * np.pi * 0.8 / np.sqrt(12) * np.sqrt(2 * LENGTH / NOISE))  # in samples, for the weak one


def arriving(index, level_db, periods=PERIODS):
    samples = np.tile(shifted(SENT[index], LAGS[index]), periods)
    return 10 ** (level_db / 20) * turned(samples, DOPPLERS[index] / RATE)


def air(*levels_db, periods=PERIODS):
    pilots = sum(arriving(index, level, periods) for index, level in enumerate(levels_db))
    return pilots + noise(np.random.default_rng(9), LENGTH * periods, NOISE)


def configured(pilots):
    return [configure(pilot, RATE, {"max_doppler": 500}) for pilot in pilots]


def measured(samples, pilots, pieces=1):
    bank = Bank(configured(pilots))
    batches = [*map(bank.push, np.array_split(samples, pieces)), bank.finish()]
    return [np.concatenate(rows) for rows in zip(*batches, strict=True)]


@pytest.mark.parametrize(("levels_db", "locked"), [((0, 20), 0.98), ((0, 20, 20), 0.98), ((0, 30, 10), 0.9)])
def test_each_pilot_is_followed_as_if_alone(levels_db, locked):
    found = measured(air(*levels_db), PILOTS)
    assert [bool(rows["locked"].any()) for rows in found] == [n < len(levels_db) for n in range(4)]
    for rows, level_db, lag, doppler in zip(found, levels_db, LAGS, DOPPLERS, strict=False):
        rows = rows[rows["locked"] == 1]
        errors = rows["delay_s"] * RATE - lag
        assert len(rows) > locked * PERIODS and np.abs(errors / RATE / rows["delay_std_s"]).max() < 5
        assert rms(errors) < 1.2 * BOUND and np.median(rows["snr_db"]) > 19.5 + level_db
        assert rows["gain_db"].mean() == pytest.approx(level_db, abs=0.1)
        assert rows["doppler_hz"].mean() == pytest.approx(doppler, abs=1)


def test_a_search_finds_a_pilot_under_two_others():
    found = acquire_all(air(0, 25, 20), configured(PILOTS))
    assert [each.detected for each in found] == [True, True, True, False]
    for each, lag in zip(found, LAGS, strict=False):
        assert abs(each.paths[0].delay_s * RATE - lag) < min(4 * each.paths[0].delay_std_s * RATE, 0.01)


def test_the_rows_do_not_depend_on_the_pieces():
    whole, parts = (measured(air(0, 20, 14), PILOTS[:3], pieces) for pieces in (1, 53))
    for one, other in zip(whole, parts, strict=True):
        assert np.array_equal(one["locked"], other["locked"])
        assert np.nanmax(np.abs(one["delay_s"] - other["delay_s"])) * RATE < 0.01 * BOUND


@pytest.mark.filterwarnings("ignore::ddsdr.DdsdrWarning")
def test_a_neighbour_that_comes_later_is_subtracted_too():
    periods = 2600
    samples = air(0, periods=periods) + arriving(1, 20, periods) * (np.arange(periods * LENGTH) > 100_000)
    weak = measured(samples, PILOTS[:2])[0]
    locked = weak[weak["locked"] == 1]
    errors = locked["delay_s"] * RATE - LAGS[0]
    assert np.abs(errors / RATE / locked["delay_std_s"]).max() < 5.5
    assert weak["locked"][-300:].all() and rms(errors[-300:]) < 1.5 * BOUND
