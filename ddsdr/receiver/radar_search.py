"""What `acquire` reports of a radar: the moving targets of its first CPI."""

from __future__ import annotations

import math

from ddsdr.receiver import messages
from ddsdr.receiver.detection.detectors import periods_in
from ddsdr.receiver.error_budget import Term
from ddsdr.receiver.fit.likelihood import within_period
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.history import History
from ddsdr.receiver.maps import map_of
from ddsdr.receiver.radar.interval import LEAST_ROWS
from ddsdr.receiver.radar.readout import Ambiguity, echo_row
from ddsdr.receiver.radar.scene import Scene
from ddsdr.receiver.radar.stage import is_moving
from ddsdr.receiver.results import Acquisition, path_estimate


def radar_acquisition(history: History, block: Block, periods: int, keep_map: bool) -> Acquisition:
    """Of the first `periods` of a block without its clutter. Delays hold at its first sample."""
    config, slowest = history.config, history.findings.slowest_doppler_hz or 0.0
    scene = Scene(config.ungated, periods_in(config, block.samples.size, periods))
    layout, paths = scene.layout, []
    echoes = [each for each in scene.echoes(block) if abs(each.target.doppler) <= layout.span]
    for echo in (each for each in echoes if layout.rows < LEAST_ROWS or is_moving(each, scene, slowest)):
        target, ambiguity = Ambiguity(layout).resolved(echo.target, 0.0, 1.0)
        budget, ahead = echo.budget + ambiguity, layout.drift(1.0) * layout.duration / 2
        budget.add(Term.THERMAL, delay=sum(budget.doppler.values()) * ahead**2)
        delay = within_period(
            target.delay - ahead * target.doppler,
            math.sqrt(sum(budget.delay.values())),
            config.waveform.period,
        )
        row = echo_row(layout, echo._replace(target=target._replace(delay=delay)), budget, block.first)
        paths.append(path_estimate(row[0], echo.en0))
    if config.first_path:
        paths.sort(key=lambda path: path.delay_s)
    return Acquisition(
        detected=bool(paths),
        paths=tuple(paths[: config.paths]),
        ambiguous=False,
        inverted=False,
        score_db=max((path.score_db for path in paths), default=10 * math.log10(max(scene.highest, 1e-30))),
        threshold_db=10 * math.log10(scene.threshold),
        periods=layout.periods,
        max_doppler=layout.span,
        sampling=config.sampling,
        undersampled=config.undersampled,
        map=map_of(scene.detector, block.samples, block.first / config.sampling.rate) if keep_map else None,
        failure="" if paths else messages.no_target(config),
        findings=history.findings,
    )
