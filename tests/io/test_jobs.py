"""Scenarios that give a radio and a job: what is derived, what is refused, and the radios' data."""

import json
import math
import re

import numpy as np
import pytest

from ddsdr.design.band import harmonic_frequencies, pilot_of, usable_harmonics
from ddsdr.errors import DdsdrWarning, InputError
from ddsdr.io.pilots.files import read_pilot, write_pilot
from ddsdr.io.pilots.radio_files import radio_format
from ddsdr.io.pilots.radios import known_radios
from ddsdr.io.pilots.scenarios import load_scenario, scenario_paths
from ddsdr.model.filters import Butterworth
from ddsdr.model.scenario import radio_settings

pytestmark = pytest.mark.filterwarnings("error::ddsdr.errors.DdsdrWarning")

C = 299_792_458.0
JOB = {"max_range": "10 km", "max_speed": "108 km/h", "update_rate": "20 Hz", "clock_error": "40 ppm"}
FIELD = {"radio": {"transmitter": "HackRF One", "receiver": "RTL-SDR"}, "carrier": 434e6, "bandwidth": 1.5e6}
SONAR = {"radio": "sound card", "carrier": 18e3, "bandwidth": 4e3}
HAND = {"max_range": 2, "max_speed": 0.5, "update_rate": 10, "two_way": "yes", "clock_error": None}


def plan(job=(), **keys):
    return load_scenario(FIELD | keys | {"job": JOB | dict(job)})


def any_pilot(scenario):
    usable = usable_harmonics(scenario)
    return pilot_of(scenario, usable * np.exp(1j * np.pi * np.arange(usable.size) ** 2 / usable.size))


def kind(error):
    return re.search("tenth of the band|leaves|resolution cell|too many|fit", str(error))[0]


def test_clock_error_widens_the_search_and_not_the_prior():
    scenario = plan()
    assert scenario.max_doppler == pytest.approx(434e6 * (30 / C + 40e-6), rel=0.01)
    assert 3 * scenario.prior.doppler_std == pytest.approx(434e6 * 30 / C, rel=0.01)
    assert (scenario.receiver_rate, scenario.period, scenario.coherent_periods) == (1.92e6, 1e-4, 500)
    assert plan({"clock_error": None}).job.clock_error == 50


def test_random_jobs_are_met_or_say_what_to_relax():
    rng, met, cured = np.random.default_rng(1), 0, 0
    for _ in range(300):
        radio = rng.choice(["hackrf", "pluto", "bladerf", "limesdr", "usrp-b200"])
        reach, speed, rate, bandwidth = 10 ** rng.uniform([1, -1, -0.5, 5], [6, 4, 5, 7.1])
        job = {"max_range": reach, "max_speed": speed, "update_rate": rate, "two_way": rng.random() < 0.5}
        job["clock_error"] = float(rng.choice([0, 1, 50]))
        keys = {"radio": radio, "carrier": 2.4e9, "bandwidth": bandwidth}
        try:
            scenario = plan(job, **keys)
        except InputError as error:
            cures = re.findall(r"(?:lower job\.|widen the |narrow the )(\w+) to ([^,]+)", str(error))
            assert cures, error
            for key, value in cures:
                try:
                    plan(
                        job | {key: value} if key in job else job,
                        **keys | ({} if key in job else {key: value}),
                    )
                    cured += 1
                except InputError as again:  # only another demand may be in the way now
                    assert kind(again) != kind(error) or "a pilot" in str(again), (error, again)
            continue
        met += 1
        legs = 2 if job["two_way"] else 1
        shift = 2.4e9 * (legs * speed / C + job["clock_error"] * 1e-6)
        used = np.abs(harmonic_frequencies(scenario)[usable_harmonics(scenario)])
        assert scenario.period * C / legs > 1.2 * reach
        assert 0.49 < scenario.coherent_periods * scenario.period * rate <= 1 + 1e-9
        assert scenario.max_doppler >= shift
        assert used.max() + shift < min(bandwidth / 2, 0.4 * scenario.receiver_rate)
        assert used.min() > 0
        samples = scenario.period * scenario.receiver_rate
        assert math.isclose(samples, round(samples))
    assert met > 100
    assert cured > 100


def test_radar_and_sound_set_the_way_and_the_wave():
    scenario = plan(HAND, **SONAR)
    assert scenario.max_doppler == pytest.approx(18e3 * 2 * 0.5 / 343, rel=0.01)
    assert scenario.period > 4 / 343
    assert (scenario.period * 18e3) % 1 == pytest.approx(0, abs=1e-9)
    pilot = any_pilot(scenario)
    assert (pilot.two_way, pilot.propagation_speed, scenario.job.clock_error) == (True, 343, 0)


def test_a_key_that_is_given_wins():
    scenario = plan(period="200 us", receiver_rate="1.5M", prior={"doppler_std": 7}, design={"dc_notch": 0})
    assert (scenario.period, scenario.coherent_periods, scenario.dc_notch) == (2e-4, 250, 0)
    assert scenario.prior.doppler_std == 7
    assert scenario.guard_band == pytest.approx(0.15e6 + scenario.max_doppler + 2500, rel=0.01)
    assert not {"period", "receiver_rate", "doppler_std", "dc_notch"} & set(dict(scenario.reasons))
    with pytest.warns(DdsdrWarning, match="range repeats after 6 km"):
        plan(period="20 us")
    with pytest.warns(DdsdrWarning, match="known to work from 8 MS/s"):
        plan(radio="hackrf", receiver_rate="2M")


def test_a_job_needs_no_radio_and_a_radio_no_job():
    assert plan(radio=None).receiver_rate == 1.5e6 / 0.8
    scenario = load_scenario(FIELD | {"period": 1e-4, "prior": {"doppler_std": 100}})
    assert (scenario.receiver_rate, scenario.coherent_periods, scenario.max_doppler) == (1.92e6, 1, None)


def test_undersampling_sets_the_analog_filter_and_models_it():
    scenario = plan(radio="hackrf", bandwidth="15 MHz", receiver_rate="8 MS/s")
    sender, receiver = radio_settings(scenario)
    assert (receiver.rate, receiver.filter_width, receiver.undersampled) == (8e6, 15e6, True)
    assert (sender.rate, sender.filter_width) == (20e6, 20e6)
    assert scenario.receive_filter == Butterworth(5, 15e6)


@pytest.mark.parametrize(
    ("job", "keys", "message"),
    [
        (
            {"max_range": "300 km", "update_rate": "5 kHz"},
            {},
            r"update_rate to 790 Hz, or lower job.max_range to 47 km",
        ),
        ({}, {"bandwidth": "100 kHz"}, r"bandwidth to 175 kHz, or lower job.clock_error to 22 ppm"),
        ({}, {"bandwidth": "5 MHz"}, r"cannot undersample.*lower the bandwidth to 1.92 MHz"),
        (
            {},
            {"radio": "pluto", "bandwidth": 10e6, "receiver_rate": 5e6},
            r"raise receiver_rate to 12.5 MS/s",
        ),
        ({}, {"radio": "hackrf", "bandwidth": 24e6}, r"transmits 20 MS/s.*bandwidth to 16 MHz"),
        ({}, {"carrier": "2.4 GHz"}, r"RTL-SDR works from 24 MHz to 1.76 GHz"),
        ({}, {"radio": "rtl-sdr"}, r"cannot transmit; name both ends"),
        ({}, {"radio": "plutto"}, r"did you mean 'pluto'"),
        ({}, {"radio": {"receiver": "pluto"}}, r"radio.transmitter is missing"),
        ({}, {"carrier": None}, r"carrier is missing"),
        ({"max_range": "50 MHz"}, {}, r"job.max_range.*such as 50 m"),
        ({"max_speed": -3}, {}, r"without a sign"),
        ({"two_way": "maybe"}, {}, r"true or false"),
        ({"range": 5}, {}, r"did you mean 'job.max_range'"),
        (HAND | {"max_range": 5, "max_speed": 3}, SONAR, r"over a resolution cell; lower job.max_range"),
    ],
)
def test_an_impossible_job_says_what_to_change(job, keys, message):
    with pytest.raises(InputError, match=message):
        plan(job, **keys)


def test_a_users_radio_is_read_from_a_file_and_travels_in_the_pilot(tmp_path):
    (tmp_path / "mine.yml").write_text(
        "like: pluto\nlabel: Hacked Pluto\ntuning: [70 MHz, 6 GHz]\nrates: 3M\n"
    )
    path = tmp_path / "link.yaml"
    path.write_text(
        json.dumps(
            {"radio": "mine.yml", "carrier": "5.8 GHz", "bandwidth": 2.4e6, "job": JOB | {"clock_error": 2}}
        )
    )
    scenario = load_scenario(path)
    assert (scenario.receiver_rate, scenario.radio.receiver.datatype) == (3e6, "ci16")
    assert tmp_path / "mine.yml" in scenario_paths(path)
    (tmp_path / "mine.yml").unlink()
    for each in (scenario, plan(HAND, **SONAR), plan(radio="hackrf", bandwidth=15e6, receiver_rate=8e6)):
        assert read_pilot(write_pilot(tmp_path / "pilot", any_pilot(each))).scenario == each


@pytest.mark.parametrize(
    ("radio", "message"),
    [
        ({"rates": [1e6]}, "tuning is missing"),
        ({"like": "hackrf", "transmit": "send {fiel}"}, "did you mean 'file'"),
        ({"like": "hackrf", "record": "rec 'x"}, "not closed"),
        ({"like": "hackrf", "bits": 12}, "radio.bits must be"),
        ({"like": "limesdr", "undersamples_from": "-1 MHz"}, "cannot be negative"),
        ({"like": "pluto", "undersamples": "yes"}, "filter_widths is needed"),
    ],
)
def test_a_radio_that_is_described_wrongly_is_refused(radio, message):
    with pytest.raises(InputError, match=message):
        plan(radio=radio)


@pytest.mark.parametrize(
    ("name", "dtype", "top", "least_bytes"),
    [("hackrf", "i1", 127, 2**18), ("pluto", "<i2", 32767, 16), ("bladerf", "<i2", 2047, 2**18)],
)
def test_a_transmitters_file_has_its_datatype_scale_and_length(tmp_path, name, dtype, top, least_bytes):
    scenario = plan(radio=name)
    pilot, sender = any_pilot(scenario), radio_settings(scenario)[0]
    meta = write_pilot(tmp_path / "tx", pilot, **radio_format(pilot, sender.radio, sender.rate))
    values = np.fromfile(meta.with_suffix(".sigmf-data"), dtype)
    samples = values.astype(float).view(complex)
    assert values.nbytes >= least_bytes
    assert samples.size % 4 == 0
    assert 0.9 * top < np.abs(samples).max() <= top + 0.5
    instants = np.arange(samples.size - 50, samples.size + 50) / sender.rate  # across the seam
    sent = np.exp(2j * np.pi * np.outer(instants, pilot.frequencies)) @ pilot.coefficients
    np.testing.assert_allclose(np.r_[samples[-50:], samples[:50]] / top, sent, atol=0.015)


def test_every_known_radio_names_its_sources():
    assert len(known_radios()) == 8
    assert all(radio.sources and radio.driver for radio in known_radios().values())
