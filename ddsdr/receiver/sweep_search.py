"""What `acquire` reports of a sweep that was played once: paths from the path model of its response."""

from __future__ import annotations

import math

import numpy as np

from ddsdr.receiver.channel.analysis import MOST_PATHS, USUAL_PATHS, earlier_path
from ddsdr.receiver.channel.bias import delay_bias
from ddsdr.receiver.channel.order import resolve
from ddsdr.receiver.channel.path_model import fit_paths
from ddsdr.receiver.channel.sweep import SweepResponse
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.history import Findings
from ddsdr.receiver.maps import DelayDopplerMap
from ddsdr.receiver.results import Acquisition, path_estimate

_CELLS = 4096  # of the response, in which paths are sought


def sweep_acquisition(sweep: SweepResponse, keep_map: bool) -> Acquisition:
    """Delays count from the capture's first sample, and Doppler is NaN."""
    config, (estimate, row) = sweep.config, sweep.estimate(_CELLS)
    strongest = fit_paths(estimate, np.zeros((1, 1)), None)
    resolved = resolve(strongest, max(MOST_PATHS if config.first_path else USUAL_PATHS, config.paths))
    is_alone = config.paths == 1 and not config.first_path
    model = strongest if is_alone else resolved
    finer = resolved if is_alone else resolve(resolved, len(resolved.delays) + 1)
    powers = np.abs(model.gains) ** 2
    rows = np.repeat(row, powers.size)
    rows["delay_s"] += model.delays
    rows["gain_db"] += 10 * np.log10(powers)
    rows["snr_db"] += 10 * np.log10(powers)
    rows["phase_rad"] = wrap(rows["phase_rad"] + np.angle(model.gains), 2 * np.pi)
    rows["misfit_db"] = 10 * math.log10(max(model.residual / (estimate.noise.power * estimate.freedom), 1.0))
    budget = ErrorBudget().add(Term.THERMAL, delay=model.variances, doppler=math.nan)
    budget.add(Term.MULTIPATH, delay=delay_bias(model, finer, powers, np.ones(powers.size, bool))).write(rows)
    order = model.arrivals if config.first_path else np.argsort(-powers).tolist()
    return Acquisition(
        detected=True,
        paths=tuple(
            path_estimate(rows[index], model.energies[index] / estimate.noise_density)
            for index in order[: config.paths]
        ),
        ambiguous=False,
        inverted=False,
        score_db=10 * math.log10(sweep.en0),
        threshold_db=10 * math.log10(sweep.threshold),
        periods=1,
        max_doppler=0.0,
        sampling=config.sampling,
        undersampled=False,
        map=_as_map(sweep) if keep_map else None,
        findings=Findings(earlier_path=earlier_path(resolved) if is_alone else None),
    )


def _as_map(sweep: SweepResponse) -> DelayDopplerMap:
    delays = (sweep.first + np.arange(sweep.taps.size)) / sweep.config.sample_rate
    return DelayDopplerMap(
        delays, np.zeros(1), (np.abs(sweep.taps[None]) ** 2 / sweep.noise).astype(np.float32)
    )
