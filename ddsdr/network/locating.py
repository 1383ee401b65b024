"""`locate`: a site in, its distances, positions and clocks out."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddsdr.errors import InputError, require_count, require_positive
from ddsdr.experiments.parallel import run_jobs
from ddsdr.io.pilots.files import read_pilot
from ddsdr.io.sites import load_site, read_pilots
from ddsdr.measure.summaries.text import without_nan
from ddsdr.model.arrays import Array
from ddsdr.model.baseband import HIGHEST_AUDIO_RATE, passband_of
from ddsdr.model.pilot import Pilot
from ddsdr.model.site import Site
from ddsdr.network.arrivals import Listening, listen
from ddsdr.network.medium import Medium
from ddsdr.network.survey import Survey
from ddsdr.network.text import failure_lines, summary_lines
from ddsdr.receiver.options import ReceiverOptions, given_options
from ddsdr.units import SPEED_OF_LIGHT, format_quantity

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True, eq=False, repr=False)
class Location:
    """The result of `locate`. It prints as the command's summary, and `plot_location` draws it.

    Attributes:
        rows: a structured array with the columns of `ddsdr locate -o`.
        summary: what `ddsdr locate --json` prints, with None for a figure that is unknown.

    Example:
        >>> pilots = {"a": ddsdr.gold_code(7, 1e6, index=1), "b": ddsdr.gold_code(7, 1e6, index=2)}
        >>> link = {"snr_db": -5, "periods": 200, "sample_rate": 2.5e6, "carrier": 100e6}
        >>> silent = {"a": [(0, 5e-3, 99)], "b": [(0, 9e-3, 99)]}  # a starts after 5 ms, and b after 9 ms
        >>> for own, far, ppm in ("a", "b", 20), ("b", "a", -20):
        ...     iq = ddsdr.simulate(pilots[own], fades=silent[own], **link)
        ...     iq += ddsdr.simulate(pilots[far], fades=silent[far], delay=1e-6, crystal_ppm=ppm, **link)
        ...     _ = ddsdr.write_recording(own, iq, 2.5e6, carrier=100e6)
        >>> site = {"nodes": {name: {"pilot": pilot, "capture": name} for name, pilot in pilots.items()}}
        >>> rows = ddsdr.locate(site, interval=1e-3).rows
        >>> rows.dtype.names[:5]
        ('time_s', 'node', 'other', 'distance_m', 'distance_std_m')
    """

    rows: Array
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self.summary) + failure_lines(self.summary))


def locate(
    site: str | os.PathLike[str] | Mapping[str, Any],
    *,
    propagation_speed: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    **options: Unpack[ReceiverOptions],
) -> Location:
    """Find distances and positions between radios that share no clock, as `ddsdr locate` does.

    Args:
        site: a site file, or a dict of its keys, in which a node's pilot may be a `Pilot`.
        propagation_speed: in m/s; by default the pilots', or else the speed of light.
        workers: processes to spread the captures over.
        scheduler: the address of a Dask scheduler, whose workers take the captures instead.
        options: those of `Receiver`, for every capture. Each means what its flag does.

    Returns:
        The rows and their summary. What cannot be found is no error: it is None, and its `failure` says why.

    Example:
        >>> pilots = {"a": ddsdr.gold_code(7, 1e6, index=1), "b": ddsdr.gold_code(7, 1e6, index=2)}
        >>> link = {"snr_db": -5, "periods": 200, "sample_rate": 2.5e6, "carrier": 100e6}
        >>> silent = {"a": [(0, 5e-3, 99)], "b": [(0, 9e-3, 99)]}  # a starts after 5 ms, and b after 9 ms
        >>> for own, far, ppm in ("a", "b", 20), ("b", "a", -20):
        ...     iq = ddsdr.simulate(pilots[own], fades=silent[own], **link)
        ...     iq += ddsdr.simulate(pilots[far], fades=silent[far], delay=1e-6, crystal_ppm=ppm, **link)
        ...     _ = ddsdr.write_recording(own, iq, 2.5e6, carrier=100e6)
        >>> site = {"nodes": {name: {"pilot": pilot, "capture": name} for name, pilot in pilots.items()}}
        >>> found = ddsdr.locate(site, interval=1e-3).summary["distances"][0]
        >>> round(found["distance_m"], -2), found["tied_by"]
        (300.0, 'starts')
    """
    plan = Plan(load_site(site), read_pilot, given_options(options), propagation_speed)
    return plan.run(workers, scheduler)


class Plan:
    """A site with its pilots read and its captures opened once, so that a fault shows before the work begins.

    Args:
        options, reading: the receiver's keywords and those of `open_recording`, for every capture.

    Attributes:
        captures: every file that belongs to one.
    """

    def __init__(
        self,
        site: Site,
        read: Callable[[Path], Pilot],
        options: Mapping[str, Any],
        propagation_speed: float | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        both = [node for node in site.senders if node.capture is not None]
        known = [node for node in site.nodes if node.position is not None]
        if len(both) < 2 and len(known) in (0, len(site.nodes)):
            raise InputError(
                "this site has nothing to find: a distance takes two nodes that each have a pilot and a "
                "capture, and a position takes nodes whose position is given"
            )
        self._site, pilots = site, read_pilots(site, read)
        self._medium = Medium(_speed(pilots, propagation_speed, options.get("carrier")))
        self._period = None if options.get("bursts") else options.get("pilot_period") or _period(pilots)
        shared = {**options, "two_way": False, "propagation_speed": propagation_speed}
        self._jobs, self.captures = [], list[Path]()
        for node in site.recorders:
            assert node.capture is not None
            own = {**(reading or {}), **node.reading, "real_channels": self._medium.is_sound}
            offset = {"frequency_offset": own.pop("frequency_offset")} if "frequency_offset" in own else {}
            job = Listening(node.name, node.capture, pilots, own, shared | offset)
            self.captures += job.paths()
            self._jobs.append(job)

    def run(
        self, workers: int = 1, scheduler: str | None = None, on_capture: Callable[[], object] = lambda: None
    ) -> Location:
        jobs = [job.from_anywhere() for job in self._jobs] if scheduler else self._jobs
        heard, workers = [], min(require_count("workers", workers), len(jobs))
        for each in run_jobs(listen, jobs, workers=workers, scheduler=scheduler):
            heard.append(each)
            on_capture()
        site, survey = self._site, Survey(self._site, heard, self._medium, self._period)
        results = [*survey.distances, *survey.positions.values()]
        summary = {
            "located": any(each["failure"] is None for each in results),
            "distances": survey.distances,
            "positions": survey.positions,
            "clocks": survey.clocks,
            "first_recorder": site.recorders[0].name,
            "nodes": [node.name for node in site.nodes],
            "known_positions_m": {node.name: list(node.position) for node in site.nodes if node.position},
            "heard": {each.name: {name: len(link) for name, link in each.links.items()} for each in heard},
            "propagation_speed_mps": self._medium.speed,
        }
        return Location(survey.rows, without_nan(summary))


def _speed(pilots: Mapping[str, Pilot], given: float | None, carrier: float | None) -> float:
    if given is not None:
        return require_positive("--propagation-speed", given)
    speeds = {pilot.propagation_speed for pilot in pilots.values()}
    if len(speeds) > 1:
        raise InputError("the pilots name different propagation speeds; choose one with --propagation-speed")
    if (speed := speeds.pop()) is not None:
        return speed
    for name, pilot in pilots.items():
        band = passband_of(pilot)
        centre = carrier or pilot.carrier or (band.centre if band else math.inf)
        if centre < HIGHEST_AUDIO_RATE / 2:
            raise InputError(
                f"nodes.{name}.pilot is centred on {format_quantity(centre, 'Hz')}, as sound is; add its "
                "speed, such as --propagation-speed 343 in air"
            )
    return SPEED_OF_LIGHT


def _period(pilots: Mapping[str, Pilot]) -> float:
    (first, one), *others = pilots.items()
    for name, pilot in others:
        if not math.isclose(pilot.period, one.period, rel_tol=1e-12):
            raise InputError(
                f"nodes.{name}.pilot has a period of {format_quantity(pilot.period, 's', 9)}, and {first}'s "
                f"has {format_quantity(one.period, 's', 9)}; steady pilots need the same one. If they were "
                "sent as bursts, add --bursts"
            )
    return one.period
