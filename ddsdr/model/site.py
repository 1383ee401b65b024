"""A site: nodes that send, record or both, each with a clock of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ddsdr.model.pilot import Pilot

Point = tuple[float, ...]

# In periods of a steady pilot, between two nodes. The rest of a half is for distances just under zero.
LONGEST_FLIGHT = 7 / 16


@dataclass(frozen=True)
class NodeTruth:
    """What `simulate` makes of a node. `locate` never reads it. What is None is drawn from the seed.

    Attributes:
        position, velocity: at the site's time 0, in metres and m/s.
        crystal_ppm: by how much its one crystal is fast.
        records_from, sends_from: in seconds of the site's time.
        bursts: it sends one period at each of these seconds after `sends_from`, and nothing between.
        lost: the seconds into its capture, and the count, of samples that are left out with no mark.
        leak_db: how far over the others it hears itself.
    """

    position: Point | None = None
    velocity: Point | None = None
    crystal_ppm: float | None = None
    records_from: float | None = None
    sends_from: float | None = None
    bursts: tuple[float, ...] = ()
    lost: tuple[tuple[float, int], ...] = ()
    leak_db: float = 30.0


@dataclass(frozen=True)
class Node:
    """One place at a site.

    Attributes:
        pilot: what it sends.
        capture: what it recorded.
        position: in metres, if it is known.
        near: a rough position, which chooses among those that fit equally well.
        self_path: the metres from its own transmitter to its own receiver.
        reading: keywords that apply to its capture alone, such as `sample_rate`.
    """

    name: str
    pilot: Path | Pilot | None = None
    capture: Path | None = None
    position: Point | None = None
    near: Point | None = None
    self_path: float = 0.0
    reading: Mapping[str, Any] = field(default_factory=dict)
    truth: NodeTruth = NodeTruth()


@dataclass(frozen=True)
class Site:
    """The nodes in the order given, and the standard deviation in seconds of their captures' time stamps."""

    nodes: tuple[Node, ...]
    stamp_error: float = 1.0

    def __getitem__(self, name: str) -> Node:
        return next(node for node in self.nodes if node.name == name)

    @property
    def senders(self) -> list[Node]:
        return [node for node in self.nodes if node.pilot is not None]

    @property
    def recorders(self) -> list[Node]:
        return [node for node in self.nodes if node.capture is not None]
