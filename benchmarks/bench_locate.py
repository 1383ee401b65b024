"""The errors that `locate` states, beside its real ones and the Cramér-Rao bound, over random sites.

The bound is that of the whole time in which all nodes send, with each pilot alone in the noise, every period
tied rightly, and steady clocks.
"""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ddsdr
from benchmarks.harness import Result
from ddsdr.io.sites import load_site
from ddsdr.simulation.site import SiteSimulation
from ddsdr.units import SPEED_OF_LIGHT

SITES = 25  # of each kind
COVERED = 3.0  # stated errors
CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


class Case(NamedTuple):
    nodes: dict[str, dict[str, Any]]
    seconds: float
    sample_rate: float
    snr_db: float
    speed: float = SPEED_OF_LIGHT
    bursts: int = 0


class Outcome(NamedTuple):
    """In metres, with a value for each axis."""

    error: np.ndarray
    stated: np.ndarray
    bound: np.ndarray


def noise_pilot(rng: np.random.Generator, harmonics: int, bandwidth: float, **fields: Any) -> ddsdr.Pilot:
    return ddsdr.Pilot(np.exp(2j * np.pi * rng.random(harmonics)), harmonics / bandwidth, bandwidth, **fields)


def radio_pilot(rng: np.random.Generator, harmonics: int = 200) -> ddsdr.Pilot:
    return noise_pilot(rng, harmonics, 1e6, receiver_rate=1.25e6, carrier=433.92e6, max_doppler=20e3)


def two_radios(rng: np.random.Generator) -> Case:
    """One walks, each hears itself 20 to 50 dB over the other, and a third of the sites lose samples."""
    places = {"a": [0, 0], "b": [rng.uniform(20, 2000), 0]}
    nodes = {
        name: {
            "pilot": replace(radio_pilot(rng), coherent_periods=50),
            "capture": name,
            "simulate": {"position": place, "leak_db": rng.uniform(20, 50)},
        }
        for name, place in places.items()
    }
    nodes["b"]["simulate"]["velocity"] = [rng.uniform(-2, 2), 0]
    if rng.random() < 1 / 3:
        nodes[rng.choice(["a", "b"])]["simulate"]["lost"] = [
            [rng.uniform(0.6, 0.9), rng.integers(100, 20_000)]
        ]
    return Case(nodes, 1.0, 1.25e6, rng.uniform(-5, 20))


def two_phones(rng: np.random.Generator) -> Case:
    """Five bursts each, in turn, while one moves slowly."""
    nodes = {
        name: {
            "pilot": noise_pilot(rng, 300, 6e3, receiver_rate=8e3, carrier=10e3, max_doppler=30.0),
            "capture": name,
            "simulate": {
                "position": [first * rng.uniform(1, 10), 0],
                "velocity": [first * rng.uniform(-0.1, 0.1), 0],
                "sends_from": 0.3 + 0.4 * first,
                "bursts": 0.8 * np.arange(5) + rng.uniform(0, 0.25, 5),
                "leak_db": rng.uniform(20, 40),
            },
        }
        for first, name in enumerate("ab")
    }
    return Case(nodes, 4.5, 48e3, rng.uniform(0, 20), 343.0, 5)


def tag(rng: np.random.Generator, bursts: int = 0) -> Case:
    """Four recorders near the corners of a square of 200 m to 2 km, with a beacon and a tag inside it."""
    size = rng.uniform(200, 2000)
    nodes: dict[str, dict[str, Any]] = {
        f"r{number}": {"capture": f"r{number}", "position": size * (corner + rng.uniform(-0.15, 0.15, 2))}
        for number, corner in enumerate(CORNERS)
    }
    for turn, name in enumerate(("beacon", "tag")):
        pilot = radio_pilot(rng, 500) if bursts else replace(radio_pilot(rng), coherent_periods=25)
        place, truth = size * rng.uniform(0.1, 0.9, 2), {}
        if bursts:
            truth = {
                "sends_from": 0.01 + 0.006 * turn,
                "bursts": 0.012 * np.arange(bursts) + rng.uniform(0, 0.004, bursts),
            }
        nodes[name] = {"pilot": pilot, "simulate": truth | {"position": place}}
    nodes["beacon"]["position"] = nodes["beacon"]["simulate"]["position"]
    return Case(nodes, 0.1 if bursts else 0.25, 1.25e6, rng.uniform(-5, 15), bursts=bursts)


KINDS = {
    "two radios": two_radios,
    "two phones": two_phones,
    "a tag, steady": tag,
    "a tag, in bursts": lambda rng: tag(rng, 6),
}


def attempt(case: Case, seed: int) -> Outcome | None:
    pilots = {name: node["pilot"] for name, node in case.nodes.items() if "pilot" in node}
    sound = case.speed < SPEED_OF_LIGHT
    settings = {"snr_db": case.snr_db, "sample_rate": case.sample_rate, "propagation_speed": case.speed}
    site = load_site({"nodes": case.nodes})
    simulation = SiteSimulation(site, pilots, case.seconds, real=sound, seed=seed, **settings)
    options: dict[str, Any] = {"bursts": bool(case.bursts), "frequency_offset": 10e3 if sound else None}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ddsdr.DdsdrWarning)
        nodes = dict(case.nodes)
        for name in (node.name for node in site.recorders):
            form = {"datatype": "rf32_le" if sound else "cf32_le", "carrier": simulation.carrier}
            path = ddsdr.write_recording(
                Path(folder, name), simulation.chunks(name), case.sample_rate, **form
            )
            nodes[name] = nodes[name] | {"capture": path}
        summary = ddsdr.locate({"nodes": nodes}, propagation_speed=case.speed, **options).summary

    radios, pilot = simulation.radios, next(iter(pilots.values()))
    together = case.seconds - max(radios[name].sends_from for name in pilots)
    one_period = ddsdr.bounds(replace(pilot, coherent_periods=1), case.snr_db).delay_std
    link = case.speed * one_period / np.sqrt(case.bursts or together / pilot.period)
    found = summary["positions"].get("tag") or summary["distances"][0]
    if found["failure"]:
        return None
    if "tag" not in radios:
        time = radios["a"].records_from + found["time_s"] / radios["a"].pace
        true = np.linalg.norm(radios["b"].place(time) - radios["a"].place(time))
        return Outcome(
            *np.array([[found["distance_m"] - true], [found["distance_std_m"]], [link / np.sqrt(2)]])
        )
    # Each recorder gives the tag's arrival less the beacon's; the times of sending take away the mean.
    towards = np.array([radios["tag"].position - radios[node.name].position for node in site.recorders])
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    towards -= towards.mean(axis=0)
    bound = link * np.sqrt(2 * np.diag(np.linalg.inv(towards.T @ towards)))
    return Outcome(found["position_m"] - radios["tag"].position, np.array(found["position_std_m"]), bound)


def measure() -> Iterator[Result]:
    for number, (kind, draw) in enumerate(KINDS.items()):
        seeds = range(SITES)
        outcomes = [attempt(draw(np.random.default_rng([number, seed])), seed) for seed in seeds]
        error, stated, bound = (
            np.concatenate(column) for column in zip(*filter(None, outcomes), strict=True)
        )
        over = np.abs(error / stated)
        yield Result(
            f"locate, {kind}: {SITES} random sites",
            f"bound {np.median(bound):.2g} m",
            f"stated {np.median(stated):.2g} m, {np.median(stated / bound):.2g} times the bound; real error "
            f"over stated {np.sqrt(np.mean(over**2)):.2f} RMS, {over.max():.1f} at most, "
            f"{np.sum(over > COVERED)} of "
            f"{over.size} over {COVERED:g}; {outcomes.count(None)} refused",
        )
