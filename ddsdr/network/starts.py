"""When a steady pilot came on, to within one of its periods: a change point in its matched filter's output.

The receiver's first lock only bounds that moment. From there the pilot's replica p is carried back, block by
block, until its gain is gone. Around that place, with the other pilots fitted away, each short cell c gives
z_c = Σ conj(p)·y and E_c = Σ|p|². For a pilot of gain γ that comes on at cell k, in noise of density N,

    ln P(k) = Σ_{c ≥ k} (2·Re(conj(γ)·z_c) − |γ|²·E_c)/N + constant.

Cells are counted in the sender's time, so two recorders' starts differ by whole periods.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ddsdr.model.arrays import Array
from ddsdr.network.links import Start, spacing
from ddsdr.network.medium import SITE_SIGMAS
from ddsdr.network.replicas import Replicas, TrackLine

CELLS = 16  # in a period

_BLOCK_ENERGY = 100.0  # E/N0: half the gain is then seven standard deviations from all of it, and from none
_LEAST_BLOCK, _LONGEST_BLOCK, _CHUNK = 256, 2**19, 2**17  # samples
_SIDE = 3  # blocks on each side of a start
_LONGEST_SEARCH = 2**25  # samples
_PAUSE_ROWS, _MOST_RESTARTS = 8, 3
_MOST_CANCELLED, _NEGLIGIBLE_DB = 4, 10.0
_DERIVATIVES = 3  # of another pilot, which take up its filters and near echoes


class _Blocks(NamedTuple):
    """Arrays with a line for each block."""

    gains: Array
    replica: Array
    samples: Array  # without the other pilots


def find_starts(replicas: Replicas, links: Mapping[str, Array]) -> dict[str, list[Start]]:
    """Each link's start, and those after its longest pauses."""
    found: dict[str, list[Start]] = {}
    for name, link in links.items():
        pauses = np.diff(link["time"])
        longest = np.argsort(-pauses)[:_MOST_RESTARTS]
        rows = [0, *sorted(longest[pauses[longest] > _PAUSE_ROWS * spacing(link)] + 1)]
        found[name] = [start for row in rows if (start := _Search(replicas, links, name, row).start())]

    def is_shared(name: str, start: Start) -> bool:
        """Pilots that appear together show the recorder waking or losing samples, and no sender's start."""
        reach = len(start.chances) / CELLS * replicas.pilots[name].period / (2 * _SIDE)
        others = (each for other in found if other != name for each in found[other])
        return any(abs(each.time - start.time) < reach for each in others)

    return {name: [each for each in starts if not is_shared(name, each)] for name, starts in found.items()}


class _Search:
    """For the start before one row of a link."""

    def __init__(self, replicas: Replicas, links: Mapping[str, Array], name: str, row: int) -> None:
        self._replicas, self._name = replicas, name
        link, pilot = links[name], replicas.pilots[name]
        self._line = TrackLine.near(link, link["time"][row])
        rows = link[row : row + 16]
        energy = 10 ** (np.median(rows["snr_db"]) / 10) * pilot.bandwidth * pilot.period
        per_period = pilot.period * replicas.rate
        periods = max(_BLOCK_ENERGY / energy, _LEAST_BLOCK / per_period)
        self._size = round(math.ceil(periods) * per_period) if math.isfinite(periods) else _LONGEST_BLOCK + 1
        levels = {
            each: np.median(links[each]["gain_db"]) + 10 * math.log10(replicas.pilots[each].power)
            for each in links
        }
        loudest = sorted((each for each in links if each != name), key=lambda each: -levels[each])
        self._others = {
            each: links[each]
            for each in loudest[:_MOST_CANCELLED]
            if levels[each] > levels[name] - _NEGLIGIBLE_DB
        }
        self._low, high, self._lost = replicas.part_at(self._line.time)
        # The first locked window may be only partly filled.
        filled = round((self._line.time + spacing(link) / 2) * replicas.rate) - self._lost
        self._high = min(high, filled + 2 * _SIDE * self._size)
        earlier = round(link["time"][row - 1] * replicas.rate) - self._lost if row else 0
        self._low = max(self._low, earlier, self._high - _LONGEST_SEARCH)

    def start(self) -> Start | None:
        first = None if self._size > _LONGEST_BLOCK else self._first_block()
        return None if first is None else self._change_point(first - _SIDE * self._size)

    def _first_block(self) -> int | None:
        """The sample that follows the last few blocks in a row with under half of the gain."""
        sizes, end = np.zeros(0), self._high
        count = 4 * _SIDE
        while (count := min(count, (end - self._low) // self._size)) > 0:
            end -= count * self._size
            sizes = np.r_[np.abs(self._fit(end, count).gains), sizes]
            absent = sizes < np.median(sizes[-_SIDE:]) / 2
            silent = np.flatnonzero(np.convolve(absent, np.ones(_SIDE))[: len(absent)] == _SIDE)
            if silent.size:
                first = end + (int(silent[-1]) + 1) * self._size
                return first if first + _SIDE * self._size <= self._high else None
            count = max(_SIDE, min(4 * count, _CHUNK // self._size))
        return None

    def _fit(self, first: int, count: int) -> _Blocks:
        """The pilot and its neighbours by least squares in each block."""
        replicas, length = self._replicas, count * self._size
        time = (first + self._lost) / replicas.rate
        columns = [replicas.replica(self._name, self._line, time, length)]
        for name, link in self._others.items():
            line = TrackLine.near(link, time)
            columns += [replicas.replica(name, line, time, length, order) for order in range(_DERIVATIVES)]
        if replicas.is_real:
            columns += [column.conj() for column in columns]
        design = np.stack(columns, axis=-1).astype(complex).reshape(count, self._size, -1)
        samples = replicas.samples(first, length).reshape(count, self._size, 1)
        adjoint = design.conj().swapaxes(1, 2)
        gains = np.linalg.pinv(adjoint @ design, 1e-9, hermitian=True) @ (adjoint @ samples)
        return _Blocks(gains[:, 0, 0], design[..., 0], (samples - design[..., 1:] @ gains[:, 1:])[..., 0])

    def _change_point(self, first: int) -> Start | None:
        """None unless the gain goes from nothing to a steady value, as it does not at the end of a fade."""
        blocks, rate = self._fit(first, 2 * _SIDE), self._replicas.rate
        gain = blocks.gains[_SIDE + 1 :].mean()
        before, unsteady = np.median(np.abs(blocks.gains[: _SIDE - 1])), abs(blocks.gains[-1] - gain)
        if not max(before, unsteady) < abs(gain) / 4:
            return None
        times = (first + self._lost + np.arange(blocks.samples.size)) / rate
        cells = np.floor(self._line.sent(times) * CELLS / self._replicas.pilots[self._name].period).astype(
            int
        )
        index, replica = cells - cells[0], gain * blocks.replica.ravel()
        products = replica.conj() * blocks.samples.ravel()
        energies, matched = np.bincount(index, np.abs(replica) ** 2), np.bincount(index, products.real)
        block = np.minimum(np.arange(len(energies)) * 2 * _SIDE // len(energies), 2 * _SIDE - 1)
        noise = self._noise(blocks, energies, matched, block)
        evidence = np.cumsum(((2 * matched - energies) / noise)[::-1])[::-1]
        chances = np.exp(evidence - evidence.max())
        best = int(chances.argmax())

        # A slow rise has no one moment: the area between it and a step is a quarter of its length.
        off = np.r_[matched[:best], (energies - matched)[best:]]
        area = abs(off[block <= _SIDE].sum()) - SITE_SIGMAS * math.sqrt(energies @ noise / 2)
        rise = 2 * max(area, 0.0) / energies.mean()
        chances = gaussian_filter1d(chances, math.hypot(0.7, rise), mode="constant")
        return Start(float(times[np.searchsorted(index, best)]), int(cells[0]), chances / chances.sum())

    def _noise(self, blocks: _Blocks, energies: Array, matched: Array, block: Array) -> Array:
        """N for each cell: the outputs' scatter, or more in a block that another pilot's start spoils."""
        on = block > _SIDE
        scatter = max(
            2 * np.sum((matched - energies * on)[side] ** 2) / np.sum(energies[side])
            for side in (block < _SIDE - 1, on)
        )
        left = np.mean(np.abs(blocks.samples - blocks.gains[:, None] * blocks.replica) ** 2, axis=1)
        # The pilot's own start leaves up to a quarter of its power in the block that holds it.
        own = np.mean(np.abs(blocks.gains[-1] * blocks.replica[-1]) ** 2) / 4
        return np.asarray(np.maximum(left - own, max(scatter, 1e-9 * own))[block])
