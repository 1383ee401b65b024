"""Positions from time differences of arrival: the solver's model with d_rs = |x_r − x_s|.

The sum of squares may have several minima, such as a mirror image in a line of recorders, so it is searched
from many starts. A position is given only if no other fits nearly as well, and if the model is nearly linear
across its error ellipse, whose covariance is (JᵀJ)⁻¹ for the Jacobian J of the whitened residuals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares

from ddsdr.model.arrays import Array
from ddsdr.model.site import Site
from ddsdr.network.averaging import Average
from ddsdr.network.epochs import Link, Table
from ddsdr.network.medium import FALSE_ALARM, SITE_SIGMAS, chi_square_limit
from ddsdr.network.solver import Observations, apply, inverse

_STARTS = 12  # for each node, within the site and then farther out
_START_RADII = (0.7, 3.0)  # in sizes of the site
_VAGUEST = 1e4  # sizes of the site
_MOST_BEND = 0.5  # of the ellipse's length, by which its far end may miss the linear model
_BLOCKS, _LONGEST_BLOCK, _STEPS = 32, 4096, 12


class Geometry:
    """Each link's length as a function of the unknown positions, which lie side by side in x."""

    def __init__(self, site: Site, links: list[Link]) -> None:
        names = list(dict.fromkeys(name for link in links for name in link))
        known = np.array([node.position for node in site.nodes if node.position is not None], float)
        self.unknown = [node.name for node in site.nodes if node.position is None and node.name in names]
        self.origin, self.dimensions = known.mean(axis=0), known.shape[1]
        self.size = max(float(np.linalg.norm(known - self.origin, axis=1).max()), 1.0)
        self._signs = np.array(
            [[(name == link.recorder) - (name == link.sender) for name in self.unknown] for link in links]
        )
        fixed = {name: np.subtract(site[name].position or self.origin, self.origin) for name in names}
        self._offsets = np.array([fixed[link.recorder] - fixed[link.sender] for link in links])
        self._own = np.array([site[link.sender].self_path * (link.recorder == link.sender) for link in links])

    def part(self, name: str) -> slice:
        first = self.unknown.index(name) * self.dimensions
        return slice(first, first + self.dimensions)

    def lengths(self, x: Array) -> Array:
        return np.asarray(np.linalg.norm(self._vectors(x), axis=-1) + self._own)

    def jacobian(self, x: Array) -> Array:
        vectors = self._vectors(x)
        directions = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
        slopes = self._signs[..., None] * directions[..., None, :]
        return np.asarray(slopes.reshape(*slopes.shape[:-2], -1))

    def _vectors(self, x: Array) -> Array:
        return np.asarray(self._offsets + self._signs @ x.reshape(*x.shape[:-1], -1, self.dimensions))


@dataclass
class Fix:
    """The solution for one moment, about the geometry's origin.

    Attributes:
        misfit: the variance that the residuals show over the stated one, if that is beyond chance; else 1.
        spare: the double differences beyond those that the positions need.
        undetermined: the nodes that the geometry leaves open.
        rivals: for others, a second position that fits as well.
    """

    x: Array
    covariance: Array
    velocity: Array
    velocity_covariance: Array
    misfit: float
    spare: int
    undetermined: set[str] = field(default_factory=set)
    rivals: dict[str, Array] = field(default_factory=dict)


def find_fix(geometry: Geometry, site: Site, middle: Average, speed: float) -> Fix:
    seen, vaguest = middle.ranges, _VAGUEST * geometry.size
    minima = _minima(geometry, site, seen)
    least, best = minima[0]
    rank = np.count_nonzero(np.linalg.svd(seen.whitener @ geometry.jacobian(best))[1] > 1 / geometry.size)
    spare = int(seen.dof) - int(rank)
    misfit = _misfit(least, spare)
    # However far off a wrong minimum is, it leads by z² no more often than a Gaussian exceeds z.
    contenders = [x for cost, x in minima if cost <= least + misfit * SITE_SIGMAS**2]
    hints = {
        name: np.subtract(near, geometry.origin) for name in geometry.unknown if (near := site[name].near)
    }
    best = min(
        contenders, key=lambda x: sum(math.dist(x[geometry.part(name)], near) for name, near in hints.items())
    )

    gain, covariance = inverse(seen.whitener @ geometry.jacobian(best), vaguest)
    motions = [_motion(geometry, best, each, vaguest) for each in (middle.slopes, middle.rates)]
    velocity, velocity_covariance, cost = min(motions, key=lambda motion: np.trace(motion[1]))
    velocity_covariance = velocity_covariance * _misfit(float(cost), spare)
    fix = Fix(best, covariance * misfit, velocity, velocity_covariance, misfit, spare)
    linear, elsewhere = fix.covariance.copy(), dict[str, Array]()
    for name in geometry.unknown:
        part = geometry.part(name)
        bends = _bends(geometry, seen, best, gain, linear, part)
        reach = SITE_SIGMAS * math.sqrt(np.linalg.eigvalsh(linear[part, part])[-1])
        if reach > vaguest / 100 or np.linalg.norm(bends, axis=1).max() > _MOST_BEND * reach:
            fix.undetermined.add(name)
            continue
        # A second-order term b·z², for a Gaussian z, has the mean square 3·b².
        fix.covariance[part, part] += 3 * bends.T @ bends / SITE_SIGMAS**4
        fix.covariance[part, part] += in_flight(geometry, best, velocity, name, speed) ** 2 * np.eye(
            geometry.dimensions
        )
        precision = np.linalg.inv(fix.covariance[part, part])
        apart = np.array(contenders)[:, part] - best[part]
        distances = np.sum(apart @ precision * apart, axis=1)
        elsewhere[name] = distances > chi_square_limit(geometry.dimensions, FALSE_ALARM)
    # A hint rules out the contenders that have its node elsewhere, and with them those of other nodes.
    allowed = ~np.any(
        [np.zeros(len(contenders), bool), *(elsewhere[name] for name in hints if name in elsewhere)], axis=0
    )
    for name, far in elsewhere.items():
        if np.any(far & allowed):
            fix.rivals[name] = contenders[int(np.argmax(far & allowed))][geometry.part(name)]
    return fix


def in_flight(geometry: Geometry, x: Array, velocity: Array, name: str, speed: float) -> Array:
    """How far a node moves while the signals are on their way, which the model leaves out."""
    moved = np.linalg.norm(velocity[..., geometry.part(name)], axis=-1)
    return np.asarray(moved * geometry.lengths(x).mean(axis=-1) / speed)


def follow(geometry: Geometry, table: Table, fix: Fix, time: float) -> tuple[Array, Array]:
    """x and its standard deviations at each epoch, NaN where there is none.

    Gauss-Newton steps start from the fix at `time`, and then from where the nodes were last found.
    """
    (ranges, rates), count, vaguest = table.rows(), len(table.times), _VAGUEST * geometry.size
    places, stds = np.full((2, count, len(fix.x)), np.nan)
    middle, size = int(np.searchsorted(table.times, time)), min(-(-count // _BLOCKS), _LONGEST_BLOCK)
    for order in np.arange(middle, count), np.arange(middle)[::-1]:
        start = fix.x.copy()
        for epochs in np.array_split(order, -(-len(order) // size)) if len(order) else []:
            seen, x = ranges[epochs], np.tile(start, (len(epochs), 1))
            # Judged here, since a choice by each row's own result would favour some errors over others.
            expected = np.einsum("eii->ei", inverse(seen.whitener @ geometry.jacobian(x), vaguest)[1])
            for _ in range(_STEPS):
                gain, covariance = inverse(seen.whitener @ geometry.jacobian(x), vaguest)
                step = apply(gain, seen.residuals(geometry.lengths(x)))
                x += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / (geometry.size / 2), 1)
                variances = np.einsum("eii->ei", covariance)
                if np.all(settled := step**2 < 1e-4 * variances):
                    break
            costs, spare = np.sum(seen.residuals(geometry.lengths(x)) ** 2, axis=1), max(fix.spare, 1)
            # What the whole capture misses by is in every row, and beyond that a row has to fit by itself.
            variances = variances + np.diag(fix.covariance) * (1 - 1 / fix.misfit)
            fits = costs < fix.misfit * chi_square_limit(spare, FALSE_ALARM)
            velocity = _motion(geometry, x, rates[epochs], vaguest)[0]
            for name in geometry.unknown:
                part = geometry.part(name)
                error = np.sqrt(
                    variances[:, part] + in_flight(geometry, x, velocity, name, table.speed)[:, None] ** 2
                )
                good = (
                    fits
                    & settled[:, part].all(axis=1)
                    & (SITE_SIGMAS * np.sqrt(expected[:, part].max(axis=1)) < geometry.size / 2)
                )
                places[epochs[good], part], stds[epochs[good], part] = x[good, part], error[good]
                if good.any():
                    start[part] = np.median(x[good, part][-5:], axis=0)
    return places, stds


def _misfit(cost: float, spare: int) -> float:
    return cost / spare if spare > 0 and cost > chi_square_limit(spare) else 1.0


def _motion(geometry: Geometry, x: Array, rates: Observations, vaguest: float) -> tuple[Array, Array, Array]:
    """The velocities, their covariance, and the sum of squares that they leave."""
    jacobian, residuals = rates.whitener @ geometry.jacobian(x), rates.residuals()
    gain, covariance = inverse(jacobian, vaguest)
    velocity = apply(gain, residuals)
    return velocity, covariance, np.sum((residuals - apply(jacobian, velocity)) ** 2, axis=-1)


def _minima(geometry: Geometry, site: Site, seen: Observations) -> list[tuple[float, Array]]:
    """The sum of squares and x where each search ends, best first. Each node is tried all over in turn."""
    unknowns = len(geometry.unknown) * geometry.dimensions
    whitener = np.vstack([seen.whitener, np.zeros((unknowns, len(seen.values)))])  # "lm" wants as many rows
    values, rng = np.nan_to_num(seen.values), np.random.default_rng(0)

    def descend(start: Array) -> tuple[float, Array]:
        found = least_squares(
            lambda x: whitener @ (geometry.lengths(x) - values),
            start,
            lambda x: whitener @ geometry.jacobian(x),
            method="lm",
            x_scale=geometry.size,
            xtol=1e-12,
            ftol=1e-10,
            max_nfev=200,
        )
        return 2 * float(found.cost), found.x

    minima = [descend(0.1 * geometry.size * rng.standard_normal(unknowns))]
    for name in geometry.unknown * min(len(geometry.unknown), 2):
        places = [
            radius * geometry.size * rng.standard_normal(geometry.dimensions)
            for radius in _START_RADII * _STARTS
        ]
        places += [np.subtract(near, geometry.origin)] if (near := site[name].near) else []
        for place in places:
            start = min(minima, key=lambda each: each[0])[1].copy()
            start[geometry.part(name)] = place
            minima.append(descend(start))
    return sorted(minima, key=lambda each: each[0])


def _bends(
    geometry: Geometry, seen: Observations, x: Array, gain: Array, covariance: Array, part: slice
) -> Array:
    """For each axis of a node's ellipse: how far the model's curvature moves the solution at its end."""
    variances, axes = np.linalg.eigh(covariance[part, part])
    ends = SITE_SIGMAS * (covariance[:, part] @ axes / np.sqrt(np.maximum(variances, np.finfo(float).tiny))).T
    missed = (geometry.lengths(x + ends) + geometry.lengths(x - ends)) / 2 - geometry.lengths(x)
    return np.asarray((missed @ seen.whitener.T @ gain.T)[:, part])
