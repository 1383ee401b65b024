"""What a receiver would hear at a site, from closed forms that share no code with the simulator."""

from dataclasses import dataclass, field

import numpy as np

from ddsdr.model.site import Node, Site
from ddsdr.network.links import ARRIVAL, Heard, Start
from ddsdr.network.medium import Medium
from ddsdr.network.starts import CELLS
from ddsdr.network.survey import Survey

C = 299_792_458.0


@dataclass
class Radio:
    """Times are true ones. `sends` is when it starts, `records` likewise, and None means that it does not."""

    position: tuple
    ppm: float
    sends: float | None = None
    records: float | None = None
    known: bool = False
    velocity: tuple | float = 0.0
    acceleration: tuple | float = 0.0
    wander: float = 1e-9  # the size of a sine in its frequency
    bursts: tuple = ()
    lost: tuple = ()  # when, by its own clock, and for how many seconds
    jumps: tuple = ()  # when its transmitter stalls, by its own count, and for how many seconds
    stamp_error: float | None = None  # by how much its stamp is late; None for no stamp
    self_path: float = 0.0
    keys: dict = field(default_factory=dict)  # of its node in the site

    def place(self, t):
        t = np.asarray(t)[..., None]
        return np.add(self.position, t * np.asarray(self.velocity) + t**2 / 2 * np.asarray(self.acceleration))

    def clock(self, t):
        return t * (1 + self.ppm * 1e-6) + self.wander / 7 * np.sin(7 * t + self.ppm)


def arrival(recorder, sender, sent, speed):
    """In the recorder's capture, for the times `sent` after the sender's start, by the sender's clock."""
    wanted = t = sent + sender.clock(sender.sends)
    for _ in range(4):
        t = t + wanted - sender.clock(t)
    t, flight = t + 3.1e-7, sender.self_path / speed  # with the radios' own delays
    for _ in range(8 * (recorder is not sender)):
        flight = np.linalg.norm(recorder.place(t + flight) - sender.place(t), axis=-1) / speed
    return recorder.clock(t + flight + 1e-8 * abs(recorder.ppm)) - recorder.clock(recorder.records)


def hear(radios, seed=0, seconds=1.0, period=1e-5, interval=0.01, std=5e-11, speed=C, rate_std=2e-11):
    """A `Heard` for each recorder. `period` is None for bursts."""
    rng, heard = np.random.default_rng(seed), []
    for name, recorder in radios.items():
        if recorder.records is None:
            continue
        one = Heard(name, (0.0, seconds), {})
        if recorder.stamp_error is not None:
            one.stamp = (1_700_000_000 * 10**9 + round((recorder.records + recorder.stamp_error) * 1e9), 1e-9)
        for other, sender in radios.items():
            if sender.sends is None:
                continue
            first = max(0.0, recorder.records - sender.sends - 0.2) + rng.uniform(0.5, 1.5) * interval
            sent = np.arange(first, first + seconds + 0.4, interval) if period else np.array(sender.bursts)
            stalled = sum((sent > at) * length for at, length in sender.jumps)
            whole = arrival(recorder, sender, sent + stalled, speed)
            step = 1e-3
            slope = (
                arrival(recorder, sender, sent + stalled + step, speed)
                - arrival(recorder, sender, sent + stalled - step, speed)
            ) / (2 * step)
            times = whole - sum((whole > at) * length for at, length in recorder.lost)
            keep = (times > 0) & (times < seconds)
            for at, length in recorder.lost:
                keep &= np.abs(whole - at - length / 2) > length / 2 + (interval / 2 if period else 0)
            link = np.zeros(len(sent), ARRIVAL)
            noise = std * rng.standard_normal(len(sent))
            link["time"] = link["counted"] = times + (0 if period else noise)
            link["std"], link["rate_std"] = std, rate_std
            link["rate"] = np.log(slope) + rate_std * rng.standard_normal(len(sent))
            if period:
                link["run"] = sum(whole > at for at, _ in recorder.lost) + sum(
                    sent > at for at, _ in sender.jumps
                )
                link["delay"] = times - sent + noise
                link = link[keep]
                for run in np.unique(link["run"]):  # each lock starts within the first period
                    link["delay"][link["run"] == run] -= (
                        link["delay"][link["run"] == run][0] // period * period
                    )
                link["sent"] = link["time"] - link["delay"]
                began = float(arrival(recorder, sender, np.zeros(1), speed)[0])
                if began > 0:
                    cell = round((link["sent"][0] - sent[keep][0]) / period) * CELLS
                    one.starts[other] = [Start(began, cell - 1, np.array([0.25, 0.5, 0.25]))]
            else:
                link = link[keep]
            one.links[other] = link
        heard.append(one)
    return heard


def site_of(radios, stamp_error=1.0):
    nodes = (
        Node(
            name,
            None if radio.sends is None else name,
            None if radio.records is None else name,
            **{"position": radio.position if radio.known else None} | radio.keys,
        )
        for name, radio in radios.items()
    )
    return Site(tuple(nodes), stamp_error)


def survey(radios, heard=None, stamp_error=1.0, **settings):
    heard = heard or hear(radios, **settings)
    medium = Medium(settings.get("speed", C))
    return Survey(site_of(radios, stamp_error), heard, medium, settings.get("period", 1e-5))


def pair(distance=137.21, a=None, b=None):
    first = {"position": (0, 0), "ppm": -9.3, "sends": 0.0713, "records": 0.0}
    second = {"position": (distance, 0), "ppm": 11.4, "sends": 0.1129, "records": 0.0217}
    return {"a": Radio(**first | (a or {})), "b": Radio(**second | (b or {}))}


def true_distance(radios, times, first="a", second="b"):
    t = radios[first].records + np.asarray(times) / (1 + radios[first].ppm * 1e-6)
    return np.linalg.norm(radios[first].place(t) - radios[second].place(t), axis=-1)


def yard(tag=(312.4, 571.9), corners=((0, 0), (900, 50), (850, 1000), (-60, 800)), beacon=(400, 450), **keys):
    """Recorders r0, r1, ... at the corners, a beacon, and a tag with these keys."""
    radios = {
        f"r{n}": Radio(corner, 17.3 * np.cos(2.4 * n), records=0.0071 * n, known=True)
        for n, corner in enumerate(corners)
    }
    return radios | {
        "beacon": Radio(beacon, 1.2, sends=0.0613, known=True),
        "tag": Radio(tag, -14.1, sends=0.0871, **keys),
    }
