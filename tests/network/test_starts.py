"""A steady pilot's start, found in samples from a track that begins long after it."""

import numpy as np
import pytest

import ddsdr
from ddsdr.network.links import ARRIVAL
from ddsdr.network.replicas import Replicas
from ddsdr.network.starts import CELLS, find_starts

RATE, PERIOD, COUNT = 1.25e6, 1e-4, 60_000
TIMES = np.arange(COUNT) / RATE
PILOTS = {
    name: ddsdr.Pilot(0.1 * np.exp(2j * np.pi * np.random.default_rng(seed).random(100)), PERIOD, 1e6)
    for seed, name in enumerate(("far", "own"))
}
TRUTH = {"far": (3.17e-5, 2e-5, -8123.0), "own": (7.71e-5, 0.0, 0.0)}  # delay, drift and Doppler
FAR_START, OWN_START = 0.021373, 0.012111


def starts(tmp_path, envelopes, snr_db=10.0, leak_db=40.0, **options):
    rng, links = np.random.default_rng(1), {}
    samples = rng.standard_normal(2 * COUNT).view(complex) * np.sqrt(1.25 / 2) * 10 ** (-snr_db / 20)
    for name, envelope in envelopes.items():
        (delay, drift, doppler), gain_db = TRUTH[name], leak_db * (name == "own")
        wave = ddsdr.simulate(
            PILOTS[name], delay=delay, doppler=doppler, clock_ppm=drift * 1e6, sample_rate=RATE, periods=480
        )
        samples += envelope * wave * 10 ** (gain_db / 20)
        links[name] = link = np.zeros(8, ARRIVAL)
        link["time"], link["doppler"], link["std"] = 0.038 + 1e-3 * np.arange(8), doppler, 1e-9
        link["delay"], link["gain_db"], link["snr_db"] = (
            delay + drift * link["time"],
            gain_db,
            snr_db + gain_db,
        )
    samples = samples.conj() if options.get("invert_spectrum") else samples
    samples *= np.exp(2j * np.pi * options.get("frequency_offset", 0) * TIMES)
    path = ddsdr.write_recording(tmp_path / "capture", samples, RATE)

    def reopen(**part):
        return ddsdr.open_recording(path, **part)

    return find_starts(Replicas(reopen(), reopen, PILOTS, dict.fromkeys(links), options), links)


def error_and_std(start, name, true):
    """In periods."""
    cells = start.first + np.arange(len(start.chances))
    mean = start.chances @ cells
    delay, drift, _ = TRUTH[name]
    return mean / CELLS - (true - delay - drift * true) / PERIOD, np.sqrt(
        start.chances @ (cells - mean) ** 2
    ) / CELLS


@pytest.mark.parametrize(
    "options", [{}, {"invert_spectrum": True, "frequency_offset": 61e3}], ids=["plain", "moved"]
)
def test_a_start_is_found_to_a_tenth_of_a_period_under_a_leak_of_40_db(tmp_path, options):
    found = starts(tmp_path, {"far": TIMES > FAR_START, "own": TIMES > OWN_START}, **options)
    for name, true in (("far", FAR_START), ("own", OWN_START)):
        error, std = error_and_std(*found[name], name, true)
        assert abs(error) < 0.1 and std < 0.1


def test_a_weak_start_states_its_doubt(tmp_path):
    (start,) = starts(tmp_path, {"far": TIMES > FAR_START}, snr_db=-14)["far"]
    error, std = error_and_std(start, "far", FAR_START)
    assert abs(error) < 4 * std and 0.1 < std < 3


@pytest.mark.parametrize(
    "envelopes",
    [
        {"far": 1.0},
        {"far": np.clip((TIMES - 0.01) / 0.02, 0, 1)},
        {"far": np.where(TIMES > FAR_START, 1, 0.4)},
        {"far": TIMES > FAR_START, "own": TIMES > FAR_START},
    ],
    ids=["on all along", "a slow fade", "a step in gain", "the recorder wakes"],
)
def test_what_only_looks_like_a_start_is_none(tmp_path, envelopes):
    assert not any(starts(tmp_path, envelopes).values())
