"""Change the legs and hips smoothly so that the feet follow their targets, by Gauss-Newton steps.

There is no separate inverse kinematics. Each step is one least-squares system in the changes of all chosen
curves on all samples, which is banded in time. See Kovar, Schreiner and Gleicher, "Footskate cleanup for
motion capture editing" (2002), for the problem and the knee's pop.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..progress import Work, within
from ..take import ABSENT, LOCATION
from .banded import LinearTerm, cost_of, least_squares, stacked, weighted
from .legs import Body, Leg
from .unknowns import FLAT, FootUnknowns, editable_samples, turn_costs

# What one unit of each residual costs, with lengths in units of the rig's size. Empirical, on CMU takes.
PLANTED, SWINGING, BONE_LENGTH, HIPS, KNEE, TURN, CONTROL = 300.0, 3.0, 100.0, 12.0, 3.5, 0.15, 0.3
# The points of a planted foot that it does not stand on have this share of the pivot's cost.
ROLLING = 0.1
# A knee costs more as it straightens: twice as much at this distance from the line from hip to ankle,
# and no more than at that one.
STRAIGHT_KNEE, STRAIGHTEST_KNEE = 0.015, 0.003
# Changes are smooth over this many of the gait's time scales.
SMOOTHNESS = 2.5
# At most this many steps. They end when one moves no point further than this share of the rig's size.
MOST_STEPS, SETTLED = 8, 3e-4
# A step that raises the cost is halved. The knees' weights change, so the cost may rise by this factor.
COST_SLACK = 1.2
# No step moves a point further than this share of the size, beyond which the Jacobian is no guide.
LONGEST_STEP = 0.08
# Samples solved at a time, which bounds the memory, and the time scales added to each side of them.
WINDOW, OVERLAP = 600, 10


@dataclass(frozen=True, eq=False)
class FootTarget:
    leg: Leg
    offsets: np.ndarray  # (3, samples)
    standing: np.ndarray  # (points of the sole, samples): where each bears the foot


class FootSolver:
    def __init__(
        self,
        body: Body,
        samples: np.ndarray,
        positions: np.ndarray,
        unknowns: FootUnknowns,
        targets: list[FootTarget],
        time_scale: float,
        closed: bool,
    ) -> None:
        """`positions` (points, 3, samples) are the take's. If `closed`, the last sample repeats the first."""
        self._body, self._samples, self._unknowns, self._targets = body, samples, unknowns, targets
        self._source, self._time_scale, self._closed = positions, time_scale, closed
        self._editable = editable_samples(body.take, unknowns.rows)[:, samples]
        values = body.take.values[:, samples]
        self._turn_costs = {
            prop: turn_costs(prop, values) for prop in unknowns.properties if prop.is_rotation
        }
        self._costs = []
        for target in targets:
            # The cost fades in and out, or the foot would be jerked onto its target.
            fading = gaussian_filter1d(
                target.standing * 1.0, time_scale, mode="wrap" if closed else "nearest"
            )
            share = np.maximum(target.standing, fading**2)
            self._costs.append(SWINGING + PLANTED * np.maximum(share, ROLLING * share.max(axis=0)))

    def solve(self) -> Work[np.ndarray]:
        """The take's new values (curves, samples)."""
        changes = np.zeros((len(self._samples), len(self._unknowns.rows)))
        best, least = changes, np.inf
        for number in range(MOST_STEPS):
            stepping = self._next_steps(changes)
            cost, steps, reach = yield from within(stepping, number / MOST_STEPS, (number + 1) / MOST_STEPS)
            if cost > least * COST_SLACK:
                changes = (best + changes) / 2
                continue
            best, least, changes = changes, cost, changes + steps
            if reach < SETTLED:
                best = changes
                break
        values, source = self._changed(best), self._body.take.values
        for prop in self._unknowns.properties:
            if prop.kind == "QUATERNION" and np.isin(prop.rows, self._unknowns.rows).all():
                lengths = [np.linalg.norm(rows[prop.rows], axis=0) for rows in (source, values)]
                values[prop.rows] *= lengths[0] / np.maximum(lengths[1], 1e-30)
        return values

    def _next_steps(self, changes: np.ndarray) -> Work[tuple[float, np.ndarray, float]]:
        """The cost of some changes (samples, curves), the steps from there, and how far they move a point."""
        body, count, margin = self._body, len(changes), int(OVERLAP * self._time_scale)
        posed, steps, cost, furthest = body.posed(self._changed(changes)), np.zeros_like(changes), 0.0, 0.0
        start, stop = np.flatnonzero(self._editable.any(axis=0))[[0, -1]] + np.arange(2)
        for first, last in pairwise(
            np.linspace(start, stop, -((start - stop) // WINDOW) + 1).astype(np.intp)
        ):
            window = np.arange(first - margin, last + margin)
            window = window if self._closed else window[(window >= 0) & (window < count)]
            inner = slice(first - window[0], last - window[0])
            window = window % (count - 1) if self._closed else window
            samples = self._samples[window]
            positions = body.locate(posed, samples)
            slopes = body.slopes(posed, self._unknowns.rows, samples, positions) / body.size
            exact, smooth = self._terms(window, positions, slopes, changes[window])
            bending = (SMOOTHNESS * self._time_scale) ** 4
            step = least_squares(exact, smooth, bending, pinned=~self._editable[:, window].T)
            cost += cost_of(exact, smooth, bending)[inner].sum()
            reach = np.abs(np.einsum("fpkc,fc->fpk", slopes, step)).max(axis=(1, 2))
            steps[first:last] = (step / np.maximum(reach / LONGEST_STEP, 1)[:, None])[inner]
            furthest = max(furthest, reach[inner].max())
            yield last / count
        if self._closed:
            steps[-1] = steps[0]
        return cost, steps, furthest

    def _changed(self, changes: np.ndarray) -> np.ndarray:
        take, rows = self._body.take, self._unknowns.rows
        values = take.values.copy()
        for row, change, editable in zip(rows, changes.T, editable_samples(take, rows), strict=True):
            if np.abs(change).max() > FLAT:
                values[row] += np.interp(take.times, take.times[self._samples], change) * editable
        return values

    def _terms(
        self, window: np.ndarray, positions: np.ndarray, slopes: np.ndarray, changes: np.ndarray
    ) -> tuple[LinearTerm, LinearTerm]:
        """The residuals that should be small, and those that should be smooth too."""
        size = self._body.size
        source, now = (paths.transpose(2, 0, 1) / size for paths in (self._source[..., window], positions))
        moved = now - source
        exact, smooth = [], [self._priors(window, slopes, changes)]
        for target, costs in zip(self._targets, self._costs, strict=True):
            leg = target.leg
            missed = moved[:, leg.sole] - target.offsets.T[window, None] / size
            for point, miss, cost in zip(leg.sole, missed.swapaxes(0, 1), costs[:, window], strict=True):
                exact.append(weighted(cost, slopes[:, point], miss))
            if leg.tip not in leg.sole:
                cost = costs[-1, window] * ROLLING
                miss = moved[:, leg.tip] - moved[:, leg.sole[-1]]
                exact.append(weighted(cost, slopes[:, leg.tip] - slopes[:, leg.sole[-1]], miss))
            # A control can stretch a leg.
            for upper, lower in pairwise(leg.joints):
                bone = now[:, lower] - now[:, upper]
                length = np.linalg.norm(bone, axis=1, keepdims=True)
                slope = (bone / length)[:, None] @ (slopes[:, lower] - slopes[:, upper])
                stretch = length - np.linalg.norm(source[:, lower] - source[:, upper], axis=1, keepdims=True)
                exact.append((BONE_LENGTH * slope, BONE_LENGTH * stretch))
            for knee in leg.knees:
                mix = leg.knee_mix(knee, self._source)
                before, after = mix @ source[:, knee], mix @ now[:, knee]
                bend = np.linalg.norm(before, axis=1)
                bend = np.minimum(bend, (before * after).sum(axis=1) / np.maximum(bend, 1e-30))
                slope = np.einsum("p,fpkc->fkc", mix, slopes[:, knee])
                stiffness = KNEE * STRAIGHT_KNEE / np.maximum(bend, STRAIGHTEST_KNEE)
                exact.append(weighted(stiffness, slope, after - before))
                smooth.append((KNEE * slopes[:, knee[1]], KNEE * moved[:, knee[1]]))
        return stacked(exact), stacked(smooth)

    def _priors(self, window: np.ndarray, slopes: np.ndarray, changes: np.ndarray) -> LinearTerm:
        """What the change of each property costs by itself."""
        unknowns, rows, column = self._unknowns, [], 0
        for prop, block in zip(unknowns.properties, unknowns.blocks, strict=True):
            components = np.flatnonzero(block != ABSENT)
            columns = slice(column, column := column + len(components))
            if prop.kind == LOCATION:
                # A control that is switched off moves nothing, and has no unit.
                unit = np.linalg.norm(slopes[..., columns], axis=2).max(axis=1).mean(axis=0).max()
                cost = (HIPS if prop is unknowns.hips else CONTROL) * max(unit, 1e-3 / self._body.size)
                costs = cost * np.eye(len(components))[None]
            else:
                costs = TURN * self._turn_costs[prop][window][..., components]
            rows.append(np.zeros((len(window), costs.shape[1], changes.shape[1])))
            rows[-1][..., columns] = costs
        matrix = np.concatenate(rows, axis=1)
        return matrix, np.einsum("frc,fc->fr", matrix, changes)
