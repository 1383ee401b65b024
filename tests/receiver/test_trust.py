"""On a real link a locked row is right, and its stated errors cover its real ones."""

import tracemalloc
import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

import ddsdr

C, CARRIER = 299_792_458.0, 2.4e9


def flat_pilot(seed, harmonics=499, period=250e-6):
    phases = np.random.default_rng(seed).random(harmonics)
    return ddsdr.Pilot(np.exp(2j * np.pi * phases), period, 2e6, 2e6, ddsdr.Prior(None, 400.0), CARRIER)


@pytest.fixture(params=["undersampled", "long"])
def pilot(request, transmittable):
    return replace(transmittable, carrier=CARRIER) if request.param == "undersampled" else flat_pilot(1)


@contextmanager
def said():
    """Gives a list, which holds the warnings afterwards."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(each.message) for each in caught]


class Link:
    """A simulated capture, and its truth in closed form."""

    def __init__(self, pilot, seconds=0.02, rate=None, snr_db=25, **effects):
        self.pilot, self.rate, self.first = pilot, rate or pilot.receiver_rate, 0.3217 * pilot.period
        self.drift = effects.get("crystal_ppm", 0) * 1e-6 + effects.get("speed", 0) / C
        self.bend = effects.get("acceleration", 0) / C
        effects |= dict(delay=self.first, snr_db=snr_db, periods=seconds / pilot.period, carrier=CARRIER)
        self.samples = ddsdr.simulate(pilot, sample_rate=self.rate, **effects)

    def measure(self, **options):
        with said() as self.warnings:
            self.rows = ddsdr.estimate(self.samples, self.pilot, self.rate, **{"carrier": CARRIER} | options)
        return self.rows[(self.rows["locked"] == 1) & (self.rows["path"] == 0)]

    def errors(self, rows):
        time, period = rows["time_s"], self.pilot.period
        delay = rows["delay_s"] - self.first - time * (self.drift + self.bend * time / 2)
        doppler = rows["doppler_hz"] + CARRIER * (self.drift + self.bend * time)
        return (delay + period / 2) % period - period / 2, doppler

    def honest(self, widest_cells, most=2.0, **options):
        rows = self.measure(**options)
        assert len(rows) >= 0.8 * np.count_nonzero(self.rows["path"] == 0) > 0
        for error, std in zip(self.errors(rows), (rows["delay_std_s"], rows["doppler_std_hz"]), strict=True):
            assert rms(error) < most * rms(std)
            assert np.abs(error / std).max() < 6
        assert np.median(rows["delay_std_s"]) * self.pilot.bandwidth < widest_cells
        return rows

    def warned(self, word):
        return any(word in text for text in self.warnings)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_a_clean_link_is_on_the_bound_and_draws_no_warning(pilot):
    link = Link(pilot, 400 * pilot.period, snr_db=15, crystal_ppm=0.1)
    rows = link.honest(0.02, most=1.2)
    bound = ddsdr.bounds(pilot, 15).delay_std
    assert rms(link.errors(rows)[0]) < 1.2 * bound and rms(rows["delay_std_s"]) < 1.15 * bound
    assert abs(np.median(rows["snr_db"]) - 15) < 0.5 and np.median(rows["misfit_db"]) < 0.5
    assert not link.warnings


@pytest.mark.parametrize("ppm", [-13.7, 26.1, -45.0, 47.3])
def test_free_running_crystals_need_no_flags(pilot, ppm):
    link = Link(pilot, snr_db=15, crystal_ppm=ppm)
    link.honest(0.02)
    assert not link.warnings


@pytest.mark.parametrize(
    ("pilot", "effects"),
    [
        (ddsdr.zadoff_chu(353, 4e6, root=25, period=100e-6), dict(rate=5e6, snr_db=20, crystal_ppm=15)),
        (
            ddsdr.linear_chirp(200e-6, 2e6, sweep=1.7e6),
            dict(rate=2.5e6, snr_db=-3, crystal_ppm=-41.8, echoes=[(3e-6, 0, -4)]),
        ),
    ],
)
def test_a_twin_at_another_doppler_shift_is_not_taken(pilot, effects):
    link = Link(pilot, 0.08, **effects)
    link.honest(0.2)
    with said():
        found = ddsdr.acquire(link.samples, pilot, link.rate, carrier=CARRIER)
    assert not found.ambiguous and abs(found.paths[0].doppler_hz + CARRIER * link.drift) < 100


def test_a_twin_that_nothing_settles_is_reported():
    pilot = ddsdr.linear_chirp(200e-6, 2e6, sweep=1.7e6)
    link = Link(pilot, rate=2.5e6, snr_db=3, crystal_ppm=17, echoes=[(3e-6, 0, -4)])
    assert not len(link.measure(carrier=None, max_doppler=100e3))
    assert link.warned("about equally well")


def test_a_pilot_outside_the_given_span_is_not_locked_and_is_placed(pilot):
    link = Link(pilot, snr_db=25, crystal_ppm=-25)
    receiver = ddsdr.Receiver(pilot, link.rate, max_doppler=45e3)
    with said():
        rows = np.concatenate([receiver.push(link.samples), receiver.finish()])
    assert not rows["locked"].any()
    assert "seems to be at +60 kHz" in receiver.failure and "±45 kHz" in receiver.failure


def test_the_given_span_binds_echoes_too(transmittable):
    link = Link(transmittable, echoes=[(2e-6, 20e3, -6)])
    link.measure(paths=2, max_doppler=5e3, coherent_periods=20)
    assert np.abs(link.rows["doppler_hz"][link.rows["locked"] == 1]).max() < 5e3


@pytest.mark.parametrize("snr_db", [0, 25])
def test_somebody_elses_pilot_is_not_locked(snr_db):
    ours, link = replace(flat_pilot(1), name="ours"), Link(flat_pilot(2), snr_db=snr_db)
    receiver = ddsdr.Receiver(ours, 2e6)
    with said():
        assert not np.concatenate([receiver.push(link.samples), receiver.finish()])["locked"].any()
    assert "'ours'" in receiver.failure and "±120 kHz" in receiver.failure


def test_the_image_of_iq_imbalance_is_no_path():
    link = Link(ddsdr.m_sequence(7, 1e6), rate=2e6, crystal_ppm=5, rx_image_db=20)
    link.honest(0.01, paths=2, coherent_periods=4)
    assert not link.rows["locked"][link.rows["path"] == 1].any()


@pytest.mark.parametrize("periods", [1, 8])
def test_phase_noise_widens_the_errors(pilot, periods):
    Link(pilot, 0.05, snr_db=40, phase_noise_dbc=-85).honest(0.01, coherent_periods=periods)


def test_a_roll_off_is_neither_noise_nor_a_wide_error():
    link = Link(flat_pilot(1), radio_passband=0.8)
    assert np.median(link.honest(0.02)["snr_db"]) > 23
    assert not link.warnings


def test_a_filter_narrower_than_the_pilot_is_named():
    link = Link(flat_pilot(1), rate=1e6, radio_passband=0.8)
    link.honest(0.6)
    assert link.warned("--bandwidth")


def test_an_ordinary_pair_of_radios(pilot):
    faults = dict(phase_noise_dbc=-90, tx_image_db=30, rx_image_db=30, amplifier_backoff_db=3, dc_offset=0.1j)
    Link(pilot, crystal_ppm=8.3, **faults).honest(0.05, coherent_periods=4)


@pytest.mark.parametrize("periods", [1, 40])
@pytest.mark.parametrize(("level_db", "cells"), [(-3, 2), (-10, 0.5), (-10, 5), (-20, 1)])
def test_a_still_echo_is_covered_and_is_no_motion(pilot, level_db, cells, periods):
    echo = cells / pilot.bandwidth, 0, level_db, 2.1
    link = Link(pilot, 200 * pilot.period, echoes=[echo])
    rows = link.honest(0.5 * 10 ** (level_db / 20), coherent_periods=periods)
    assert abs(rows["doppler_hz"].mean()) * pilot.period < 1e-3
    assert abs(np.median(rows["snr_db"]) - 25) < 1.5


def test_a_moving_echo_does_not_bias_the_direct_path():
    pilot = ddsdr.zadoff_chu(353, 4e6, root=25, period=100e-6)
    link = Link(pilot, rate=4e6, snr_db=23, echoes=[(2.3 / 4e6, -320, -15)])
    assert np.median(link.honest(0.005, most=1.3)["snr_db"]) > 22


def test_a_room_without_a_direct_path_is_named(pilot):
    link = Link(pilot, multipath="TDL-A", delay_spread=3 / pilot.bandwidth, seed=3)
    assert np.median(link.measure()["misfit_db"]) > 3
    assert link.warned("multipath")


def test_a_walker_in_a_room_is_measured_to_millimetres(transmittable):
    link = Link(transmittable, 0.3, snr_db=10, speed=1.1, multipath="TDL-D", delay_spread=100e-9)
    with said():
        result = ddsdr.track(link.samples, transmittable, 5e6, carrier=CARRIER, interval=0.01)
    rows, (stretch,) = result.rows, result.summary["stretches"]
    assert rms(rows["speed_mps"] - 1.1) < 0.02
    assert np.ptp(rows["displacement_m"] - 1.1 * rows["time_s"]) < 1e-3
    assert abs(stretch["doppler_hz"] + 1.1 * CARRIER / C) < 5 * stretch["doppler_std_hz"] < 0.05


def test_a_tilted_response_does_not_slide_a_chirp_along_its_ridge():
    rate, count, delay = 4000, 160, 23.37
    time, frequency = np.arange(count) / rate, np.fft.fftfreq(count)
    sent = np.exp(2j * np.pi * (37500 * time - 1500) * time) * np.hanning(count)
    heard = np.fft.ifft(np.fft.fft(sent) * 10 ** (-0.4 * frequency) * np.exp(-2j * np.pi * frequency * delay))
    noise = np.random.default_rng(4).normal(0, 0.06, 2 * 100 * count).view(complex)
    with said():
        rows = ddsdr.estimate(np.tile(heard, 100) + noise, ddsdr.Pilot.from_samples(sent, rate), rate)
    assert rows["locked"].all()
    assert rms(rows["delay_s"] * rate - delay) < 0.3 and rms(rows["doppler_hz"]) < 1


def test_a_doppler_ramp_is_not_taken_for_data_bits():
    link = Link(ddsdr.gps_ca(7), 0.4, rate=2.046e6, snr_db=-18, acceleration=190)
    link.honest(0.1, max_doppler=2e3, coherent_periods=10)


@pytest.mark.parametrize("seed", range(24))
def test_effects_combined_at_random(transmittable, seed):
    rng = np.random.default_rng(seed)
    pilot = [transmittable, flat_pilot(seed, 199, 100e-6), ddsdr.m_sequence(6, 1e6)][seed % 3]
    periods, paths = int(rng.choice([1, 3, 7, 25])), int(rng.choice([1, 2]))
    lag, level_db = rng.uniform(2, 8) / pilot.bandwidth, rng.uniform(-14, -5)
    link = Link(
        pilot,
        max(30 * periods, 200) * pilot.period,
        rate=pilot.receiver_rate or 2.5e6,
        snr_db=rng.uniform(12, 30),
        crystal_ppm=rng.choice([0, 1, 1]) * rng.uniform(-45, 45),
        echoes=[(lag, 0, level_db, rng.uniform(0, 6))] * max(paths - 1, int(rng.integers(2))),
        bit_periods=[None, 10, 20][rng.integers(3)],
        dc_offset=rng.choice([0, 0.3 - 0.2j]),
        seed=seed,
    )
    rows = link.honest(0.1, coherent_periods=periods, paths=paths)
    if paths == 2:
        echo = link.rows[(link.rows["path"] == 1) & (link.rows["locked"] == 1)]
        assert len(echo) > 0.8 * len(rows)
        delay, doppler = link.errors(echo)
        assert np.abs((delay - lag) / echo["delay_std_s"]).max() < 6
        assert np.abs(doppler / echo["doppler_std_hz"]).max() < 6


def test_a_step_of_the_gain_inside_the_search_does_not_cost_the_lock():
    link = Link(flat_pilot(1), snr_db=35, echoes=[(0.5e-6, 0, -20)])
    link.samples[14_200:28_400] *= np.sqrt(2)
    link.honest(0.05, paths=2)


def test_a_transmitter_that_pauses_is_measured_in_every_burst_and_only_there(transmittable):
    link = Link(transmittable, 0.1, snr_db=15, crystal_ppm=4)
    silent = np.arange(link.samples.size) % 10_000 >= 1500
    link.samples[silent] = np.random.default_rng(1).normal(0, 0.12, 2 * silent.sum()).view(complex)
    rows = link.measure()
    assert not silent[rows["sample"] + 25].any() and len(rows) > 0.9 * 50 * 29
    delay, doppler = link.errors(rows)
    assert (
        np.abs(delay / rows["delay_std_s"]).max() < 6 and np.abs(doppler / rows["doppler_std_hz"]).max() < 6
    )


def test_a_pilot_that_keeps_moving_its_timing_is_rationed_with_a_warning(transmittable, monkeypatch):
    monkeypatch.setattr("ddsdr.receiver.tracking.scheduler._SAVED_LOCKS", 5)
    link = Link(transmittable, snr_db=15, lost=[(n * 1e-3, 13) for n in range(1, 20)])
    rows = link.measure()
    assert 400 < len(rows) < 800 and link.warned("--bursts")


def test_a_phase_that_is_too_fast_for_the_period_is_said():
    link = Link(flat_pilot(1), 0.05)
    steps = np.random.default_rng(2).normal(0, 0.045, link.samples.size)
    link.samples *= np.exp(1j * np.cumsum(steps))
    rows = link.measure()
    assert link.warned("too fast") and np.isnan(rows["phase_cycles"]).mean() > 0.5
    assert rms(rows["doppler_hz"]) < rms(rows["doppler_std_hz"])


def test_acquire_warns_of_a_stale_first_buffer(transmittable):
    link = Link(transmittable, 0.002, lost=[(0.2e-3, 17)])
    with pytest.warns(ddsdr.DdsdrWarning, match="stale first buffer"):
        path = ddsdr.acquire(link.samples, transmittable, 5e6).paths[0]
    assert abs(path.delay_s - (link.first - 3.4e-6) % 10e-6) < 5 * path.delay_std_s < 1e-9


def test_memory_does_not_grow_with_the_interval(transmittable):
    block = ddsdr.simulate(transmittable, delay=3.217e-6, doppler=1240, snr_db=0, periods=5000)

    def peak(interval):
        tracemalloc.start()
        receiver = ddsdr.Receiver(transmittable, 5e6, interval=interval)
        rows = np.concatenate([*(receiver.push(block) for _ in range(81)), receiver.finish()])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(rows) == round(4 / interval) and np.abs(rows["doppler_hz"] - 1240).max() < 0.01
        return most

    assert peak(4.0) < 1.2 * peak(0.5) < 100e6


@pytest.mark.parametrize("start", np.linspace(51_300, 54_300, 7, dtype=int))
def test_a_pilot_that_starts_anywhere_in_a_search_is_found_at_once(transmittable, start):
    link = Link(transmittable, snr_db=28, speed=-27, dc_offset=0.3)
    link.samples[:start] = 0.3 + np.random.default_rng(3).normal(0, 0.02, 2 * start).view(complex)
    rows = link.measure()
    assert start - 50 < rows["sample"][0] < start + 6400 and link.rows["locked"][-800:].all()


def test_a_pilot_under_the_noise_that_starts_late_is_found():
    pilot = ddsdr.gps_ca(7)
    link = Link(pilot, 0.5, rate=2.046e6, snr_db=-26, bit_periods=20)
    link.samples[:400_000] = Link(ddsdr.gps_ca(8), 0.2, rate=2.046e6, snr_db=-26, seed=1).samples[:400_000]
    rows = link.measure(coherent_periods=20, max_doppler=5e3)
    assert len(rows) > 10 and rows["sample"][0] > 370_000


@pytest.mark.parametrize("seed", range(6))
def test_noise_after_a_weak_pilots_end_gives_no_last_rows(transmittable, seed):
    link = Link(transmittable, 0.004, snr_db=-8, seed=seed)
    noise = np.random.default_rng(seed).normal(0, link.samples.real.std(), 2 * 350).view(complex)
    link.samples[-350:] = noise
    assert link.measure()["sample"].max() < link.samples.size - 300


def test_samples_of_an_absurd_scale_draw_a_warning(transmittable):
    link = Link(transmittable, 0.002)
    link.samples *= np.float32(1e-25)
    link.measure()
    assert link.warned("datatype")


def test_text_is_no_flag(transmittable):
    with pytest.raises(ddsdr.InputError, match="True or False"):
        ddsdr.Receiver(transmittable, 5e6, invert_spectrum="false")


@pytest.mark.parametrize("periods", [1, 1000])
@pytest.mark.parametrize(("start", "end"), [(0.0, 0.23), (0.19, 0.27), (0.33, 0.5)])
def test_an_echo_that_comes_or_goes_is_covered_while_it_lasts(transmittable, start, end, periods):
    link = Link(transmittable, 0.5, snr_db=20)
    echo = ddsdr.simulate(transmittable, delay=link.first + 60e-9, gain=0.2, periods=50_000)
    time = np.arange(echo.size) / 5e6
    link.samples += echo * np.clip(np.minimum(time - start + 0.01 * (not start), end - time) / 0.01, 0, 1)
    rows = link.measure(coherent_periods=periods)
    assert len(rows) > 0.9 * len(link.rows)
    assert np.abs(link.errors(rows)[0] / rows["delay_std_s"]).max() < 6


@pytest.mark.parametrize("phase", [0.0, 1.6, 3.1, 4.7])
def test_a_moving_echo_does_not_choose_a_chirps_twin(phase):
    pilot = ddsdr.linear_chirp(200e-6, 2e6, sweep=1.7e6)
    link = Link(pilot, 0.08, rate=2e6, snr_db=17, echoes=[(3e-6, -24, -6, phase)])
    assert np.abs(link.measure(coherent_periods=7)["doppler_hz"]).max(initial=0) < 100


@pytest.mark.parametrize("seed", range(6))
def test_a_roll_off_is_not_taken_for_paths_at_a_low_snr(seed):
    pilot = flat_pilot(1)
    weights = 1 + 3 * np.abs(pilot.frequencies / 1e6) ** 40
    pilot = replace(pilot, coefficients=pilot.coefficients * weights)
    link = Link(pilot, 0.03, snr_db=-2, crystal_ppm=1.4, radio_passband=0.8, seed=seed)
    link.honest(0.05, coherent_periods=20, paths=2)
    assert not link.rows["locked"][link.rows["path"] == 1].any()


@pytest.mark.parametrize("seed", range(3))
def test_echoes_that_drift_through_an_undersampling_radio_are_covered_in_doppler(transmittable, seed):
    room = dict(multipath="TDL-D", delay_spread=100e-9, seed=seed)
    Link(transmittable, 0.08, snr_db=34, crystal_ppm=4.2, **room).honest(0.2, coherent_periods=200)


@pytest.mark.parametrize("ppm", [-44.3, 9.7, 21.0])
def test_a_pilot_far_under_the_noise_is_found_between_two_crystals(transmittable, ppm):
    link = Link(transmittable, 0.12, snr_db=-30, crystal_ppm=ppm)
    link.honest(0.1, coherent_periods=1000)
    found = ddsdr.acquire(
        link.samples, transmittable, 5e6, carrier=CARRIER, coherent_periods=1000, periods=4000
    )
    assert abs(found.paths[0].delay_s - link.first) < 4 * found.paths[0].delay_std_s < 100e-9
