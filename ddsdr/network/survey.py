"""What the recorders of a site heard, turned into its distances, positions and clocks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ddsdr.errors import warn
from ddsdr.model.arrays import Array
from ddsdr.model.site import Node, Site
from ddsdr.network.averaging import Average, average
from ddsdr.network.clocks import UNKNOWN_CLOCK, Excess, recorder_clock, sender_clock
from ddsdr.network.continuity import informative, make_continuous
from ddsdr.network.distances import distance_rows, mean_distance
from ddsdr.network.epochs import Table, tabulate
from ddsdr.network.links import Heard
from ddsdr.network.medium import SITE_SIGMAS, Medium
from ddsdr.network.patterns import tie_bursts
from ddsdr.network.positions import Fix, Geometry, find_fix, follow
from ddsdr.network.rows import LOCATION_ROW, POSITION, POSITION_STD, new_rows
from ddsdr.network.ties import Flight, Tie, Untied, tie_steady
from ddsdr.units import format_quantity

_NO_DISTANCE = dict.fromkeys(
    (
        *("time_s", "distance_m", "distance_std_m", "speed_mps", "speed_std_mps"),
        *("tie_std_m", "start_s", "end_s", "tied_by", "modulo_m", "failure"),
    )
)
_NO_POSITION = dict.fromkeys(
    (
        *("time_s", "position_m", "position_std_m", "covariance_m2", "velocity_mps", "velocity_std_mps"),
        *("start_s", "end_s", "timed_by", "spare", "candidates_m", "failure"),
    )
)
_MOSTLY = 0.9  # of an error


class Survey:
    """`period` is the steady pilots', and None for bursts.

    Attributes:
        distances, positions, clocks: the parts of `locate`'s summary, with NaN or None for what is unknown.
    """

    def __init__(self, site: Site, recorders: Sequence[Heard], medium: Medium, period: float | None) -> None:
        self._site, self._medium, self._period = site, medium, period
        self._heard = {heard.name: heard for heard in recorders}
        self._numbers = {node.name: number for number, node in enumerate(site.nodes)}
        self._ties: dict[tuple[str, str], Tie | Untied] = {}
        self._rows = [np.zeros(0, LOCATION_ROW)]
        if period is not None:
            make_continuous(recorders, period, medium)
        both = [node for node in site.recorders if node.pilot is not None]
        self.distances = [self._distance(*pair) for pair in combinations(both, 2)]
        self.positions = self._positions() if any(node.position for node in site.nodes) else {}
        self.clocks = {node.name: self._clock(node) for node in site.nodes}

    @property
    def rows(self) -> Array:
        rows = np.concatenate(self._rows)
        return rows[np.argsort(rows["time_s"], kind="stable")]

    def _tie(self, hub: str, other: str) -> Tie:
        if (hub, other) not in self._ties:
            try:
                self._ties[hub, other] = self._new_tie(self._heard[hub], self._heard[other])
            except Untied as reason:
                self._ties[hub, other] = reason
        tie = self._ties[hub, other]
        if isinstance(tie, Untied):
            raise tie
        return tie

    def _new_tie(self, hub: Heard, other: Heard) -> Tie:
        site, names = self._site, [name for name in hub.links if name in other.links]
        if len(names) < 2:
            self._require_heard([hub.name, other.name], [node.name for node in site.senders])
        if self._period is None:
            return tie_bursts(hub, other, names, self._medium, site.stamp_error)
        flights = {name: self._flight(site[hub.name], site[other.name], site[name]) for name in names}
        return tie_steady(hub, other, flights, self._period, site.stamp_error)

    def _flight(self, hub: Node, other: Node, sender: Node) -> Flight:
        apart = None
        if hub.position and other.position:
            apart = math.dist(hub.position, other.position) / self._medium.speed
            if sender.position:
                excess = math.dist(sender.position, other.position) - math.dist(sender.position, hub.position)
                return Flight(1.0, 1.0, excess / self._medium.speed)
        return Flight(0.0 if sender is hub else -1.0, 0.0 if sender is other else 1.0, apart)

    def _require_heard(self, recorders: Sequence[str], senders: Sequence[str]) -> None:
        for recorder in recorders:
            for sender in senders:
                if (why := self._heard[recorder].failures.get(sender)) is not None:
                    who = "itself, which it must" if sender == recorder else sender
                    raise Untied(f"{recorder} did not hear {who}: {why}")

    def _table(self, hub: str, others: Sequence[str], senders: Sequence[str]) -> Table:
        ties = {other: self._tie(hub, other) for other in others}
        return tabulate(hub, ties, senders, self._medium.speed, self._period)

    def _average(self, table: Table) -> Average:
        if (middle := average(table)) is not None:
            return middle
        names = " and ".join(dict.fromkeys(link.recorder for link in table.links))
        if table.axis_std.any():
            raise Untied(
                f"the captures of {names} are tied only to "
                f"{format_quantity(table.axis_std.max(axis=1).min(), 's')}, which is too loose for their "
                "crystals; start every recorder first, and then the transmitters one by one"
            )
        raise Untied(
            f"{names} never hear two transmitters at the same time for long enough; record for longer"
        )

    def _distance(self, first: Node, second: Node) -> dict[str, Any]:
        names = [first.name, second.name]
        result: dict[str, Any] = {"nodes": names, **_NO_DISTANCE}
        try:
            self._require_heard(names, names)
            table = self._table(first.name, [second.name], names)
            result |= mean_distance(table, self._average(table), first, second)
        except Untied as reason:
            return result | {"failure": str(reason)}
        tie = self._tie(*names)
        result["tied_by"] = tie.by
        if self._period and tie.modulo & set(names):
            result["modulo_m"] = self._medium.speed * self._period / 2
        if result["tie_std_m"] > _MOSTLY * result["distance_std_m"]:
            warn(
                f"the error of the distance from {first.name} to {second.name} is mostly that of tying their "
                "captures together; it is least when both record the start of a strong transmitter, and "
                "lose no samples"
            )
        if result["distance_m"] < -SITE_SIGMAS * result["distance_std_m"]:
            warn(
                f"the distance from {first.name} to {second.name} is under zero; give each a self_path, the "
                "metres from its transmitter to its own receiver"
            )
        columns = distance_rows(table, first, second)
        rows = new_rows(table.times, self._numbers[first.name], self._numbers[second.name], **columns)
        self._rows.append(rows[np.isfinite(rows["distance_m"])])
        return result

    def _positions(self) -> dict[str, dict[str, Any]]:
        site = self._site
        results = {node.name: dict(_NO_POSITION) for node in site.nodes if node.position is None}
        if not results:
            return results
        hub = max(self._heard, key=lambda name: len(self._heard[name].links))
        others, reasons = [], {}
        for name in (each for each in self._heard if each != hub):
            try:
                self._tie(hub, name)
                others.append(name)
            except Untied as reason:
                reasons[name] = str(reason)
        try:
            if not others:
                raise Untied(next(iter(reasons.values())))
            for name, why in reasons.items():
                warn(f"{name} is left out of the positions: {why}")
            table = self._table(hub, others, [node.name for node in site.senders])
            middle = self._average(table)
        except Untied as reason:
            return {name: result | {"failure": str(reason)} for name, result in results.items()}
        geometry = Geometry(site, table.links)
        for name in results.keys() - set(geometry.unknown):
            why = self._heard[hub].failures.get(name, "no other recorder did")
            results[name]["failure"] = reasons.get(
                name, f"it takes {hub} and two more recorders to hear it: {why}"
            )
        if geometry.unknown:
            self._place(results, geometry, table, middle)
        return results

    def _place(
        self, results: dict[str, dict[str, Any]], geometry: Geometry, table: Table, middle: Average
    ) -> None:
        fix = find_fix(geometry, self._site, middle, self._medium.speed)
        if fix.misfit > 1:
            warn(
                f"the arrivals miss the positions by {math.sqrt(fix.misfit):.3g} times their errors, and the "
                "stated errors allow for that; check the known positions and the propagation speed, or try "
                "--first-path"
            )
        places, stds = follow(geometry, table, fix, middle.time)
        for name in geometry.unknown:
            results[name] |= _refusal(name, geometry, fix) or _position(name, geometry, fix, middle)
            if results[name]["failure"] is None:
                results[name]["timed_by"], part = table.links[0].recorder, geometry.part(name)
                columns = dict(zip(POSITION, (places[:, part] + geometry.origin).T, strict=False))
                columns |= dict(zip(POSITION_STD, stds[:, part].T, strict=False))
                rows = new_rows(table.times, self._numbers[name], self._numbers[name], **columns)
                self._rows.append(rows[np.isfinite(rows["x_m"])])

    def _clock(self, node: Node) -> dict[str, Any]:
        first = self._site.recorders[0]
        if node is first:
            return dict.fromkeys(UNKNOWN_CLOCK, 0.0)
        if node.capture is None:
            link = self._heard[first.name].links.get(node.name)
            ends = self._whereabouts(node), self._whereabouts(first)
            if link is None or ends[0] is None or ends[1] is None:
                return dict(UNKNOWN_CLOCK)
            motion = sum(math.hypot(*end["velocity_mps"], *end["velocity_std_mps"]) for end in ends if end)
            return sender_clock(informative(link), motion / self._medium.speed, bursts=self._period is None)
        try:
            excess = self._excess(first, node, self._tie(first.name, node.name))
            return recorder_clock(self._table(first.name, [node.name], list(excess)), excess)
        except Untied:
            return dict(UNKNOWN_CLOCK)

    def _excess(self, first: Node, node: Node, tie: Tie) -> dict[str, Excess]:
        """The senders that give a clock best: the two nodes, whose distance cancels, or else one other."""
        if first.name in tie.other and node.name in tie.other:
            return {first.name: Excess(-first.self_path, 0.0), node.name: Excess(node.self_path, 0.0)}
        found = {}
        for name in tie.other:
            ends = [self._whereabouts(each) for each in (self._site[name], node, first)]
            if (sender := ends[0]) and (there := ends[1]) and (here := ends[2]):
                own = self._site[name].self_path * ((name == node.name) - (name == first.name))
                found[name] = _excess_between(sender, there, here, own)
        if not found:
            raise Untied("no sender's position is known")
        best = min(found, key=lambda name: found[name].std)
        return {best: found[best]}

    def _whereabouts(self, node: Node) -> Mapping[str, Any] | None:
        if node.position is None:
            found = self.positions.get(node.name)
            return found if found and found["failure"] is None else None
        still = [0.0] * len(node.position)
        errors = dict.fromkeys(("position_std_m", "velocity_mps", "velocity_std_mps"), still)
        return {"time_s": 0.0, "position_m": node.position, **errors}


def _excess_between(
    sender: Mapping[str, Any], there: Mapping[str, Any], here: Mapping[str, Any], own: float
) -> Excess:
    length, rate = own, 0.0
    for sign, end in ((1, there), (-1, here)):
        vector = np.subtract(sender["position_m"], end["position_m"])
        size = float(np.linalg.norm(vector))
        length += sign * size
        rate += (
            sign * float(vector @ np.subtract(sender["velocity_mps"], end["velocity_mps"])) / (size or 1.0)
        )
    ends = sender, sender, there, here  # the sender's error is in both distances
    std, rate_std = (
        math.hypot(*(x for end in ends for x in end[key])) for key in ("position_std_m", "velocity_std_mps")
    )
    return Excess(length, std, max(end["time_s"] for end in ends), rate, rate_std)


def _refusal(name: str, geometry: Geometry, fix: Fix) -> dict[str, Any] | None:
    flat, needed = ("line", "three") if geometry.dimensions == 2 else ("plane", "four")
    if name in fix.undetermined:
        return {
            "failure": f"the geometry leaves it open; it takes {needed} recorders at known places that do "
            f"not lie in one {flat}, around it, and a transmitter at a known place"
        }
    if name not in fix.rivals:
        return None
    places = [(each + geometry.origin).tolist() for each in (fix.x[geometry.part(name)], fix.rivals[name])]
    shown = " and ".join("[" + ", ".join(f"{value:.2f}" for value in place) + "]" for place in places)
    return {
        "candidates_m": places,
        "failure": f"two positions fit equally well, as mirror images do: {shown}; add a recorder off the "
        f"others' {flat}, or give the node a rough position as 'near:'",
    }


def _position(name: str, geometry: Geometry, fix: Fix, middle: Average) -> dict[str, Any]:
    part = geometry.part(name)
    velocity_std = np.sqrt(np.diag(fix.velocity_covariance)[part])
    return {
        "time_s": middle.time,
        "position_m": (fix.x[part] + geometry.origin).tolist(),
        "position_std_m": np.sqrt(np.diag(fix.covariance)[part]).tolist(),
        "covariance_m2": fix.covariance[part, part].tolist(),
        "velocity_mps": fix.velocity[part].tolist(),
        "velocity_std_mps": velocity_std.tolist(),
        "start_s": middle.span[0],
        "end_s": middle.span[1],
        "spare": fix.spare,
    }
