"""The families of links. Link n is of family n modulo their number, and is always the same."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.trust.draft import CODES, KINDS, Draft
from benchmarks.trust.link import Link, Ray
from ddsdr.units import SPEED_OF_LIGHT

_STANDARD = tuple(kind for kind in KINDS if kind != "designed")
_APART = 0.7  # cells. Closer paths merge into one, whose delay is that of neither
_AS_STRONG_DB = 2.0  # a path this near the strongest is a right answer too
_SOUND_SPEED, _SOUND_RATE = 343.0, 48e3


def _over_the_air(draft: Draft, least_en0_db: float = 20.0) -> None:
    draft.radios()
    draft.record()
    draft.strength(least_en0_db)
    draft.two_radios()


def _taps(draft: Draft, strongest_echo_db: float) -> list[tuple[float, complex]]:
    """Give the link a direct path, some echoes and often a diffuse tail. Returns all but that tail."""
    latest = min(20.0, 0.3 * draft.period / draft.cell)
    places = [0.0]
    for place in sorted(draft.log_between(_APART, latest) for _ in range(draft.one_of(1, 2, 3))):
        if place - places[-1] >= _APART:
            places.append(place)
    levels_db = np.array([0.0, *(draft.between(-18, strongest_echo_db) for _ in places[1:])])
    specular = [
        (place * draft.cell, draft.phasor(level))
        for place, level in zip(places, levels_db - levels_db.max(), strict=True)
    ]
    tail = [x for x in draft.rng.uniform(0, latest, 24) if np.abs(x - np.array(places)).min() >= _APART]
    diffuse = []
    if tail and draft.rng.random() < 0.6:
        gains = draft.rng.normal(size=(len(tail), 2)) @ [1, 1j] * np.exp(-2 * np.array(tail) / latest)
        gains *= 10 ** (draft.between(-25, -9) / 20) / np.linalg.norm(gains)
        diffuse = [(float(x * draft.cell), complex(gain)) for x, gain in zip(tail, gains, strict=True)]
    draft.effects["taps"] = specular + diffuse
    paths = ", ".join(f"{at / draft.cell:.1f} cells at {_db(gain):.0f} dB" for at, gain in specular)
    draft.notes.append(f"paths: {paths}; {len(diffuse)} diffuse taps")
    return specular


def _db(amplitude: complex) -> float:
    return 20 * math.log10(abs(amplitude))


def cable(draft: Draft) -> Link:
    draft.radios()
    draft.record()
    draft.strength(20, 80)
    draft.front_end()
    return draft.link()


def free_space(draft: Draft) -> Link:
    _over_the_air(draft)
    return draft.link()


def mistuned(draft: Draft) -> Link:
    """A synthesizer's step or a converter shifts the carrier, with no drift to match."""
    _over_the_air(draft)
    largest = min(6e4, draft.pilot.bandwidth / 30)
    draft.effects["doppler"] = draft.one_of(draft.signed(80, 900), draft.signed(5e3, largest))
    return draft.link()


def room(draft: Draft) -> Link:
    """The strongest path is asked for, which need not be the first."""
    _over_the_air(draft)
    specular = _taps(draft, 5)
    return draft.link([Ray.of(draft.effects, at) for at, gain in specular if _db(gain) >= -_AS_STRONG_DB])


def first_path(draft: Draft) -> Link:
    """The direct path is asked for. It lies up to 10 dB under an echo, and always well over the noise."""
    _over_the_air(draft, least_en0_db=35)
    draft.options["first_path"] = True
    return draft.link(weakest_db=_db(_taps(draft, 10)[0][1]))


def weak(draft: Draft) -> Link:
    draft.radios()
    draft.record(2.5e5, rows=(10, 24))
    draft.strength(13, 24)
    draft.two_radios()
    return draft.link()


def interference(draft: Draft) -> Link:
    """Tones, or other traffic in the form of bursts of noise."""
    _over_the_air(draft, least_en0_db=25)
    if draft.rng.random() < 0.5:
        edge = 0.45 * min(draft.rate, draft.pilot.bandwidth)
        count = draft.one_of(1, 1, 2)
        draft.effects["tones"] = [(draft.between(-edge, edge), draft.between(-10, 20)) for _ in range(count)]
        return draft.link()
    level_db, length = draft.between(0, 20), draft.seconds * draft.between(0.005, 0.03)
    draft.effects["bursts"] = [(draft.between(0, draft.seconds - length), length, level_db) for _ in range(5)]
    return draft.link(weakest_db=-10 * math.log10(1 + 10 ** (level_db / 10)))


def dropped_samples(draft: Draft) -> Link:
    _over_the_air(draft)
    draft.effects.pop("phase_noise_dbc", None)  # across the loss its slope would have no meaning
    count = round(draft.log_between(1, draft.seconds * draft.rate / 30))
    time = draft.between(0.25, 0.75) * draft.seconds
    draft.effects["lost"] = [(time, count)]
    link = draft.link(Ray.of(draft.effects).around_loss(time, count / draft.rate))
    link.expected_rows -= 1 + math.ceil(count / draft.rate / draft.window)
    return link


def radar(draft: Draft) -> Link:
    """Targets far under the transmitter's leakage and the walls' echoes. Each row must be one of them."""
    draft.radios(_STANDARD, draft.one_of(0.5e6, 1e6, 2e6))
    draft.record(3e5, rows=(12, 24))
    leakage_db, furthest = draft.between(20, 50), min(40.0, 0.4 * draft.period / draft.cell)
    draft.effects["snr_db"] = draft.between(25, 45) - draft.processing_gain_db + leakage_db
    walls = [
        (draft.between(1, furthest) * draft.cell, draft.phasor(draft.between(-30, -10))) for _ in range(3)
    ]
    slowest, wavelength = 0.6 / draft.window, SPEED_OF_LIGHT / draft.effects["carrier"]
    fastest = max(1.2 * slowest, min(0.25 / draft.period, 5 * slowest))
    echoes = []
    for place in draft.rng.choice(np.arange(2, furthest, 4), draft.one_of(1, 2, 3), replace=False):
        later, speed = (
            float(place + draft.rng.random()) * draft.cell,
            draft.signed(slowest, fastest) * wavelength,
        )
        echoes.append((later, 0.0, -leakage_db - draft.between(0, 6), draft.between(0, 2 * math.pi), speed))
    draft.effects |= {"taps": [(0.0, 1.0), *walls], "echoes": echoes}
    draft.options |= {"remove_clutter": True, "paths": len(echoes)}
    rays = [Ray.of(draft.effects, later, speed) for later, *_, speed in echoes]
    link = draft.link(rays, weakest_db=min(echo[2] for echo in echoes))
    return replace(link, compared=False)


def absent(draft: Draft) -> Link:
    """Noise, a tone, or another signal with the pilot's period and spectrum. No row may lock."""
    _over_the_air(draft)
    pilot, heard = draft.pilot, draft.one_of("noise", "a tone", "another signal", "another signal")
    draft.notes.append(f"the capture holds {heard}")
    if heard == "another signal":
        phases = np.exp(2j * np.pi * draft.rng.random(pilot.coefficients.size))
        return draft.link(
            [], samples=draft.simulate(replace(pilot, coefficients=pilot.coefficients * phases))
        )
    draft.effects["fades"] = [(0.0, 2 * draft.seconds, 200.0)]
    if heard == "a tone":
        draft.effects["tones"] = [(draft.between(-0.4, 0.4) * min(draft.rate, pilot.bandwidth), 10.0)]
    return draft.link([])


def pulses(draft: Draft) -> Link:
    draft.radios(("m-sequence", "gold", "chirp", "chirp", "multitone"))
    draft.effects["pilot_period"] = draft.options["pilot_period"] = draft.pilot.period * draft.between(2, 8)
    draft.effects["delay"] = draft.between(0, draft.period)
    draft.record(2e5, rows=(12, 40))
    draft.strength(25, 55)
    draft.sometimes(0.6, "speed", -60, 60)
    draft.sometimes(0.5, "crystal_ppm", -10, 10)
    draft.sometimes(0.5, "radio_passband", 0.7, 0.9)
    return draft.link()


def bursts(draft: Draft) -> Link:
    """One preamble at a random time in each of some equal slots, each with a level and a shift of its own."""
    draft.radios(("m-sequence", "gold", "chirp", "zadoff-chu", "multitone"))
    length = draft.pilot.period
    slot = draft.effects["pilot_period"] = round(length * draft.between(6, 12) * draft.rate) / draft.rate
    draft.periods, draft.rows = 1, draft.one_of(10, 16)
    draft.strength(22, 50)
    draft.options |= {"bursts": True, "max_doppler": draft.log_between(0.1, 2) / length}
    shift, rays, slots = draft.between(-0.7, 0.7) * draft.options["max_doppler"], [], []
    for index in range(draft.rows):
        delay, doppler = draft.between(length, slot - 2 * length), shift * draft.between(0.9, 1.1)
        louder_db, seed = draft.between(0, 10), int(draft.rng.integers(2**31))
        level = {"gain": draft.phasor(louder_db), "snr_db": draft.effects["snr_db"] + louder_db}
        slots.append(draft.simulate(periods=1, delay=delay, doppler=doppler, seed=seed, **level))
        rays.append(Ray(index * slot + delay, doppler, start=index * slot, end=(index + 1) * slot))
    return replace(draft.link(rays, samples=np.concatenate(slots)), window=length)


def data_bits(draft: Draft) -> Link:
    draft.radios(CODES)
    draft.record(2.5e5, rows=(12, 60))
    draft.strength(22, 45)
    draft.two_radios()
    draft.effects["bit_periods"] = draft.one_of(4, 10, 20, 20)
    return replace(draft.link(), compared=False)


def sound(draft: Draft) -> Link:
    """Real samples from a sound card, of a path that moves as fast as the period allows, or in a room."""
    pilot = draft.waveform(draft.one_of("chirp", "m-sequence", "gold", "multitone"), draft.one_of(4e3, 8e3))
    carrier = round(draft.between(6e3, 18e3) * pilot.period) / pilot.period
    draft.send(pilot, _SOUND_RATE, carrier)
    draft.record(rows=(16, 40))
    draft.strength(25, 55)
    fastest = 0.3 * _SOUND_SPEED / (carrier * pilot.period)
    draft.effects |= {"real": True, "propagation_speed": _SOUND_SPEED}
    draft.options |= {"frequency_offset": carrier, "propagation_speed": _SOUND_SPEED, "max_doppler": None}
    draft.sometimes(0.7, "speed", -fastest, fastest)
    draft.sometimes(0.3, "acceleration", -fastest / draft.seconds / 3, fastest / draft.seconds / 3)
    draft.sometimes(0.5, "crystal_ppm", -80, 80)
    if draft.rng.random() < 0.4:
        _taps(draft, -4)
    return draft.link()


def calibration(draft: Draft) -> Link:
    """The loopback takes off the hardware's delay and filters, so the path's own delay is the only answer."""
    draft.radios()
    draft.record(1e5)
    draft.strength(25, 55)
    draft.front_end()
    hardware, cable_delay = draft.between(0, draft.period), draft.between(2e-9, 30e-9)
    draft.effects |= {"hardware_delay": hardware, "delay": draft.between(0.01, 0.4) * draft.period}
    loopback = draft.simulate(delay=cable_delay, snr_db=35.0, seed=int(draft.rng.integers(2**31)))
    draft.sometimes(0.5, "speed", -30, 30)
    link = draft.link()
    added = link.correlator_delay + hardware
    return replace(link, loopback=(loopback, cable_delay), filter_delays=(0.0, 0.0), correlator_delay=added)


def long_capture(draft: Draft) -> Link:
    """Several seconds, in which the delay may drift through many cells and the oscillators wander."""
    draft.radios(("m-sequence", "gold", "chirp", "zadoff-chu", "multitone"), draft.one_of(100e3, 200e3))
    draft.record(1.5e6, rows=(100, 1500))
    draft.strength(20, 45)
    draft.two_radios()
    return draft.link()


FAMILIES: dict[str, Callable[[Draft], Link]] = {
    family.__name__.replace("_", " "): family
    for family in (
        *(cable, free_space, mistuned, room, first_path, weak, interference, dropped_samples),
        *(radar, absent, pulses, bursts, data_bits, sound, calibration, long_capture),
    )
}


def family_of(number: int) -> str:
    return list(FAMILIES)[number % len(FAMILIES)]


def draw(number: int) -> Link:
    return FAMILIES[family_of(number)](Draft(number))
