"""Tracking of several pilots in one stream, by successive interference cancellation.

The strong pilots form a chain, strongest first, in which each is tracked in what the earlier ones leave. The
weak ones are tracked in what the whole chain leaves. A fit takes a little of the other pilots with it, so a
chain of several is run again with each pilot fitted without the others: multistage detection (Verdú,
Multiuser Detection). The last stage gives the rows. The pilots are ranked again when the power rises.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.acquirer import Acquirer
from ddsdr.receiver.acquisition.cancellation import acquire_each
from ddsdr.receiver.acquisition.plans import plans_for
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.integration import usual_periods
from ddsdr.receiver.front.buffer import Block, SampleBuffer, SharedStore
from ddsdr.receiver.history import History
from ddsdr.receiver.rows import join
from ddsdr.receiver.threads import in_parallel
from ddsdr.receiver.tracking.channel import TrackingChannel

_MOST_STAGES = 3  # two pilots need two
_RANK_EVERY = 2**19  # samples: a pilot that has become strong then joins those that are subtracted


class _PowerRise:
    """Watches from block to block for a transmitter that starts.

    Beside a far stronger pilot, it shows only in the power that does not repeat with that one after `lag`.
    A search of all pilots is slow, and packets raise the power too. So each rise that brings no new pilot
    doubles the blocks to wait, up to `longest_wait`.
    """

    def __init__(self, longest_wait: int) -> None:
        self._longest_wait, self._wait, self._waited = longest_wait, 0, 0
        self._powers = np.full((2, 2), math.inf)  # of two blocks, over which a start spreads its rise

    def add(self, block: Array, lag: int | None) -> bool:
        power = float(np.vdot(block, block).real)
        changing = power
        if lag is not None and 2 * lag <= block.size:
            earlier, later = block[:-lag].astype(complex), block[lag:].astype(complex)
            changing = (np.vdot(earlier, earlier) + np.vdot(later, later)).real / 2 - abs(
                np.vdot(earlier, later)
            )
        now, before = np.array([power, changing]), self._powers.min(axis=0)
        self._powers, self._waited = np.array([self._powers[1], now]), self._waited + 1
        if not (now > empirical.NEW_PILOT_RISE * before).any() or self._waited <= self._wait:
            return False
        self._powers[:], self._waited = math.inf, 0
        self._wait = min(2 * self._wait + 1, self._longest_wait)
        return True


class CancellingChannels:
    """A tracking channel for each pilot. `push` gives the rows of each."""

    def __init__(self, histories: Sequence[History], first: int) -> None:
        self._histories, self._configs = histories, [each.config for each in histories]
        self._plans = [plans_for(each, usual_periods(each), usual_periods(each)) for each in self._configs]
        self._step = max(
            plans[0].block_length(config) for plans, config in zip(self._plans, self._configs, strict=True)
        )
        self._waiting, self._store = SampleBuffer(first), SharedStore()
        self._position = self._watched = self._next_ranking = first
        self._rise = _PowerRise(_RANK_EVERY // self._step)
        self._strong: list[int] = []
        self._channels: list[TrackingChannel] = []

    def push(self, samples: Array, last: bool) -> list[Array]:
        waiting, step = self._waiting, self._step
        waiting.append(samples)
        rows: list[list[Array]] = [[] for _ in self._configs]
        if not self._channels:
            if waiting.end < self._position + step and not last:
                return [join([]) for _ in rows]
            self._start(self._strongest_first(waiting.block(self._position, step)))
        while waiting.end >= self._watched + 2 * step:
            lag = self._configs[self._strong[0]].repeat if self._strong else None
            has_risen = self._rise.add(waiting.take(self._watched, step), lag)
            self._watched += step
            if has_risen and len(self._strong) < len(rows):
                # The new pilot began in the block that was watched, so it fills the next one.
                self._admit(self._strongest_first(waiting.block(self._watched, step)), rows)
            elif self._watched >= self._next_ranking:
                self._run_until(self._watched, False, rows)
                self._next_ranking += _RANK_EVERY
                tracked = [i for i, each in enumerate(self._channels) if each.snr > empirical.CANCELLED_SNR]
                self._admit(sorted({*self._strong, *tracked}, key=lambda i: -self._channels[i].power), rows)
        self._run_until(waiting.end if last else self._watched, last, rows)
        waiting.forget_before(self._position)
        return [join(each) for each in rows]

    def _admit(self, ranked: list[int], rows: list[list[Array]]) -> None:
        """Start again with these strong pilots, if one of them has not been subtracted so far."""
        if set(ranked) - set(self._strong):
            self._run_until(self._watched, True, rows)
            self._start([*ranked, *(index for index in self._strong if index not in ranked)])
            self._rise = _PowerRise(_RANK_EVERY // self._step)

    def _strongest_first(self, block: Block) -> list[int]:
        if not _may_hold_strong_pilot(self._configs, block.samples):
            return []
        searches = [
            partial(Acquirer(History(config, silent=True)).acquire, plans)
            for config, plans in zip(self._configs, self._plans, strict=True)
        ]
        return acquire_each(searches, block)[1]

    def _start(self, strong: list[int]) -> None:
        first, self._strong = self._position, strong
        self._next_ranking = first + _RANK_EVERY
        self._channels = [
            TrackingChannel(history, first, cancels=index in strong)
            for index, history in enumerate(self._histories)
        ]
        self._early_stages = [
            TrackingChannel(History(self._configs[index], silent=True), first, cancels=True)
            for _ in range(min(len(strong), _MOST_STAGES) - 1)
            for index in strong
        ]
        # What went into each of those, and what came out.
        self._passed = [(SampleBuffer(first), SampleBuffer(first)) for _ in self._early_stages]

    def _run_until(self, end: int, last: bool, rows: list[list[Array]]) -> None:
        samples = self._waiting.take(self._position, end - self._position)
        self._position += samples.size
        early = len(self._early_stages)
        for link, channel in enumerate([*self._early_stages, *(self._channels[i] for i in self._strong)]):
            if link >= len(self._strong):
                samples = self._put_back(link - len(self._strong), samples)
            found, residual = channel.push(samples, last), channel.take_residual()
            if link < early:
                self._passed[link][0].append(samples)
                self._passed[link][1].append(residual)
            else:
                rows[self._strong[link - early]].append(found)
            samples = residual
        weak = [index for index in range(len(rows)) if index not in self._strong]
        shared = self._store.put(samples)
        for index in weak:
            self._channels[index].add(shared)
        # A thread is worth starting only for a channel that has work.
        busy = [index for index in weak if last or self._channels[index].has_work]
        results = in_parallel(lambda index: self._channels[index].push(shared[:0], last), busy)
        for index, each in zip(busy, results, strict=True):
            rows[index].append(each)

    def _put_back(self, link: int, samples: Array) -> Array:
        """The samples with what that link of the stage before took out of them."""
        before, after = self._passed[link]
        restored = samples + before.take(before.start, samples.size) - after.take(after.start, samples.size)
        for buffer in (before, after):
            buffer.forget_before(buffer.start + samples.size)
        return np.asarray(restored)


def _may_hold_strong_pilot(configs: Sequence[ReceiverConfig], samples: Array) -> bool:
    """A strong continuous pilot shows in the autocorrelation at its period, which is quick to find."""
    for lag in {each.repeat for each in configs}:
        later, earlier = samples[lag:].astype(complex), samples[:-lag].astype(complex)
        least = 0.4 * empirical.CANCELLED_SNR * np.vdot(later, later).real
        if later.size < lag or abs(np.vdot(earlier, later)) > least:
            return True
    return any(each.waveform.gate < each.waveform.period for each in configs)
