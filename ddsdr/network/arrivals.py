"""One capture in, its links out. Captures are independent here, so each can go to a worker."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddsdr.errors import DdsdrWarning, InputError, warn
from ddsdr.io.samples.recording import Recording, open_recording
from ddsdr.io.samples.sigmf_metadata import captures_of
from ddsdr.measure.tracking import track
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot
from ddsdr.network.links import ARRIVAL, Heard
from ddsdr.network.replicas import Replicas
from ddsdr.network.starts import find_starts

LEAST_ARRIVALS = 2  # of a link: fewer give no drift
_LEAST_NOISE = 0.01  # of a stated error, so that an arrival whose error is all floor still has a weight


@dataclass(frozen=True)
class Listening:
    """One capture and all that a worker needs for it: the keywords of `open_recording` and of `track`."""

    name: str
    capture: Path
    pilots: Mapping[str, Pilot]
    reading: Mapping[str, Any]
    options: Mapping[str, Any]

    def open(self, **changes: Any) -> Recording:
        try:
            return open_recording(self.capture, **{**self.reading, **changes})
        except InputError as error:
            raise InputError(f"nodes.{self.name}.capture: {error}") from None

    def paths(self) -> list[Path]:
        """The capture's files. Opening it shows what is wrong with it."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DdsdrWarning)  # they come again when it is read
            with self.open(verify_hash=False) as recording:
                if recording.length is None:
                    raise InputError(
                        f"nodes.{self.name}.capture is read more than once; save it to a file first"
                    )
                return recording.paths

    def from_anywhere(self) -> Listening:
        """For a cluster, whose workers have a working folder of their own."""
        return replace(self, capture=self.capture.absolute())


def listen(job: Listening) -> Heard:
    """Warnings and errors come with the node's name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DdsdrWarning)
        with job.open() as recording:
            try:
                heard = _measured(job, recording)
            except InputError as error:
                raise InputError(f"{job.name}: {error}") from None
    for message in dict.fromkeys(str(each.message) for each in caught):
        warn(f"{job.name}: {message}")
    return heard


def _measured(job: Listening, recording: Recording) -> Heard:
    batches: list[list[Array]] = [[] for _ in job.pilots]

    def keep(rows: Array) -> None:
        rows = rows[(rows["locked"] == 1) & (rows["path"] == 0)]
        for index, kept in enumerate(batches):
            kept.append(_arrivals(rows[rows["pilot"] == index], bool(job.options.get("bursts"))))

    result = track(recording, list(job.pilots.values()), on_rows=keep, **job.options)
    rate = recording.sample_rate
    lost = sum(gap.seconds or 0.0 for gap in recording.boundaries.values())
    span = recording.first_sample / rate, (recording.first_sample + (recording.length or 0)) / rate + lost
    heard, carriers = Heard(job.name, span, {}, stamp=_stamp(recording)), {}
    for name, kept, each in zip(job.pilots, batches, result.pilots, strict=True):
        link = np.concatenate([np.zeros(0, ARRIVAL), *kept])
        if len(link) < LEAST_ARRIVALS:
            heard.failures[name] = each.summary["failure"] or "it arrived only once; send it for longer"
            continue
        carriers[name] = each.summary["carrier_hz"]
        _set_rates(link, carriers[name])
        heard.links[name] = link
    if not job.options.get("bursts"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DdsdrWarning)  # these samples have had their warnings
            replicas = Replicas(recording, job.open, job.pilots, carriers, job.options)
            heard.starts = find_starts(replicas, heard.links)
    return heard


def _arrivals(rows: Array, bursts: bool) -> Array:
    """The Doppler's errors stay in hertz until the carrier is known."""
    link = np.zeros(len(rows), ARRIVAL)
    link["time"] = link["counted"] = rows["time_s"]
    if not bursts:
        link["delay"], link["run"] = rows["delay_s"], rows["stretch"]
    link["sent"] = link["time"] - link["delay"]
    link["doppler"], link["gain_db"], link["snr_db"] = rows["doppler_hz"], rows["gain_db"], rows["snr_db"]
    for prefix, whole, part in (
        ("", "delay_std_s", "delay_floor_s"),
        ("rate_", "doppler_std_hz", "doppler_floor_hz"),
    ):
        link[f"{prefix}floor"] = floor = np.nan_to_num(rows[part])
        link[f"{prefix}std"] = np.sqrt(
            np.maximum(rows[whole] ** 2 - floor**2, (_LEAST_NOISE * rows[whole]) ** 2)
        )
    return link[np.isfinite(link["time"] + link["delay"] + link["std"]) & (link["std"] > 0)]


def _set_rates(link: Array, carrier: float | None) -> None:
    """In logarithms the two crystals and the motion add, and so the crystals cancel exactly."""
    measured = carrier and np.all(link["rate_std"] > 0)  # a Doppler that was taken as known tells nothing
    scale = carrier if carrier and measured else np.nan
    link["rate"] = -np.log1p(link["doppler"] / scale)
    link["rate_std"] /= scale
    link["rate_floor"] /= scale


def _stamp(recording: Recording) -> tuple[int, float] | None:
    if not recording.metadata.get("captures"):
        return None
    first = captures_of(recording.metadata, recording.name)[0]
    if first.time_ns is None:
        return None
    return first.time_ns - round(first.start / recording.sample_rate * 1e9), 10.0**-first.time_digits
