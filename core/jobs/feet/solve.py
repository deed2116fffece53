"""Change the legs and hips smoothly so that the feet follow their targets, by Gauss-Newton steps.

There is no separate inverse kinematics. Each step is one least-squares system in the changes of all chosen
curves on all samples, which is banded in time. See Kovar, Schreiner and Gleicher, "Footskate cleanup for
motion capture editing" (2002), for the problem and the knee's pop.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d

from ...base.progress import Work, within
from ...base.rotations import rotation_vectors, to_quaternions
from ...base.take import LOCATION, Property, Take
from ...rig.contacts import FootContacts
from ...rig.legs import Body, Leg
from ...rig.nodes import descendants
from ...signal.reference import FLAT, varies

# A Jacobian (samples, rows, curves) with its residuals (samples, rows).
LinearTerm = tuple[np.ndarray, np.ndarray]

# The weight that keeps an unknown at zero.
PINNED = 1e14
# A joint turns about an axis that the take never uses at this share of the ease of its main axis. Empirical.
OFF_AXIS_EASE = 0.05
# Beside a turn: what a change of a rotation's numbers costs, as at gimbal lock, and of a quaternion's length.
NOTATION_COST, LENGTH_COST = 0.1, 100.0
NUDGE = 1e-4
# What one unit of each residual costs, with lengths in units of the rig's size. Empirical, on CMU takes.
PLANTED, SWINGING, BONE_LENGTH, HIPS, KNEE, TURN, CONTROL = 300.0, 3.0, 100.0, 16.0, 3.5, 0.15, 0.3
# So that no slide drags the body, the hips' cost grows with the fourth power of their move. At this share of
# the rig's size it is that much more.
HIPS_REACH, DRAG = 0.012, 20.0
# The points of a planted foot that it does not stand on have this share of the pivot's cost.
ROLLING = 0.1
# A knee costs more as it straightens: twice as much at this distance from the line from hip to ankle,
# and no more than at that one.
STRAIGHT_KNEE, STRAIGHTEST_KNEE = 0.015, 0.003
# Changes are smooth over this many of the gait's time scales.
SMOOTHNESS = 2.5
# At most this many steps. They end when one moves no point further than this share of the rig's size, or
# changes the cost by less than that share of it.
MOST_STEPS, SETTLED, LEAST_GAIN = 8, 3e-4, 0.002
# A step that raises the cost is halved. The knees' weights change, so the cost may rise by this factor.
COST_SLACK = 1.2
# No step moves a point further than this share of the size, beyond which the Jacobian is no guide.
LONGEST_STEP = 0.04
# Samples solved at a time, which bounds the memory, and the time scales added to each side of them.
WINDOW, OVERLAP = 600, 10


def weighted(costs: np.ndarray, slopes: np.ndarray, residuals: np.ndarray) -> LinearTerm:
    return costs[:, None, None] * slopes, costs[:, None] * residuals


def stacked(terms: list[LinearTerm]) -> LinearTerm:
    slopes, residuals = zip(*terms, strict=True)
    return np.concatenate(slopes, axis=1), np.concatenate(residuals, axis=1)


def cost_of(exact: LinearTerm, smooth: LinearTerm, bending: float) -> np.ndarray:
    """What each sample adds to the objective of `least_squares` at zero."""
    bends = np.square(np.diff(smooth[1], 2, axis=0)).sum(axis=1)
    return np.square(exact[1]).sum(axis=1) + np.square(smooth[1]).sum(axis=1) + bending * np.pad(bends, 1)


def least_squares(exact: LinearTerm, smooth: LinearTerm, bending: float, pinned: np.ndarray) -> np.ndarray:
    """The x (samples, curves) that minimises |A x + a|² + |S x + s|² + bending |D (S x + s)|².

    `exact` is (A, a), `smooth` is (S, s), and D takes second differences in time. Where `pinned`, x is zero.
    """
    (first, first_residuals), (second, second_residuals) = exact, smooth
    count, _, width = first.shape
    stencil, kernel = (1, -2, 1), np.zeros((3, count))
    kernel[0] = 1
    for row in range(3):
        for lag in range(3 - row):
            kernel[lag, row : max(count - 2 + row, 0)] += bending * stencil[row] * stencil[row + lag]
    # Block columns of the lower triangle, padded so that the band can be read from them along diagonals.
    columns, loads = np.zeros((count, 4 * width, width)), kernel[0, :, None] * second_residuals
    for lag in range(3):
        weights = kernel[lag, : count - lag, None]
        blocks = weights[..., None] * (second[lag:].swapaxes(1, 2) @ second[: count - lag])
        columns[: count - lag, lag * width : (lag + 1) * width] = blocks
        if lag:
            loads[lag:] += weights * second_residuals[:-lag]
            loads[:-lag] += weights * second_residuals[lag:]
    columns[:, :width] += first.swapaxes(1, 2) @ first
    curves = np.arange(width)
    columns[:, curves, curves] += PINNED * pinned
    band = columns[:, np.arange(3 * width)[:, None] + curves, curves].swapaxes(0, 1).reshape(3 * width, -1)
    gradient = np.einsum("frc,fr->fc", first, first_residuals) + np.einsum("frc,fr->fc", second, loads)
    return -solveh_banded(band, gradient.ravel(), lower=True, check_finite=False).reshape(count, width)


def editable_samples(take: Take, rows: np.ndarray) -> np.ndarray:
    """(rows, samples): where curves may change. A key that joins keys outside its range stays."""
    mask = np.zeros((len(rows), len(take.times)), bool)
    for editable, row in zip(mask, rows, strict=True):
        curve = take.curves[row]
        for key_range in curve.ranges:
            first, last = key_range.samples[[0, -1]]
            editable[first + (first > curve.extent[0]) : last + (last == curve.extent[1])] = True
    return mask


def controls_of(body: Body, leg: Leg) -> list[Property]:
    """The properties that pose one leg and no other: its rotations, and the locations of its controls.

    The location of one of its own bones would change a bone's length. What never moves in the take is
    left out, unless nothing moves.
    """
    take, nodes = body.take, body.rig.nodes
    others = [other.nodes[-1] for other in body.legs if other is not leg]
    is_above = descendants(nodes)[:, leg.nodes[-1]]
    found = []
    for index, node in enumerate(nodes):
        for prop in (node.transform.rotation, *[node.transform.location] * (not is_above[index])):
            moves = body.moves[prop.keyed].any(axis=0)
            if moves[leg.nodes[-1]] and not moves[others].any() and _changeable(take, prop).any():
                found.append(prop)
    return _moving(take, found)


def hips_of(body: Body) -> list[Property]:
    """The last location that moves every limb, if there is one. A root bone's path stays as it is."""
    roots = [leg.nodes[0] for leg in body.legs]
    locations = [node.transform.location for node in body.rig.nodes if not node.connected]
    found = [prop for prop in locations if body.moves[prop.keyed][:, roots].any(axis=0).all()]
    return [prop for prop in _moving(body.take, found) if _changeable(body.take, prop).any()][-1:]


def free_components(body: Body, prop: Property) -> np.ndarray:
    """Those that the solve may change. A knee that has one axis keeps it."""
    knees = [body.rig.nodes[body.nodes[knee[1] // 2]] for leg in body.legs for knee in leg.knees]
    moving = np.ptp(prop.gather(body.take.values), axis=1) > FLAT
    is_hinge = moving.any() and prop in [knee.transform.rotation for knee in knees]
    return np.flatnonzero(_changeable(body.take, prop) & (moving | (not is_hinge)))


def turn_costs(prop: Property, values: np.ndarray) -> np.ndarray:
    """(samples, rows, components): from a change of a rotation to an angle that is costly.

    A turn about an axis that the take hardly uses counts as larger, so that a knee stays a hinge.
    """
    components = prop.gather(values)
    units = to_quaternions(prop.kind, components)
    turns = rotation_vectors(units[:, :-1], units[:, 1:])
    spreads, axes = np.linalg.eigh(turns @ turns.T)
    stiffness = axes.T / np.sqrt(np.maximum(spreads / max(spreads[-1], 1e-30), OFF_AXIS_EASE))[:, None]
    steps = NUDGE * np.eye(len(components))[..., None]
    nudged = [to_quaternions(prop.kind, components + step) for step in steps]
    slopes = np.einsum("ij,cjf->fic", stiffness, [rotation_vectors(units, other) / NUDGE for other in nudged])
    notation = np.broadcast_to(NOTATION_COST * np.eye(len(nudged)), (len(slopes), len(nudged), len(nudged)))
    # Otherwise the solver would shorten a quaternion, which makes every turn look smaller.
    lengthening = LENGTH_COST * units.T[:, None] * (prop.kind == "QUATERNION")
    return np.concatenate([slopes, notation, lengthening[..., : len(nudged)]], axis=1)


def _moving(take: Take, properties: list[Property]) -> list[Property]:
    """Those that move in the take, or else all."""
    return [prop for prop in properties if varies(take.values[prop.keyed])] or properties


def _changeable(take: Take, prop: Property) -> np.ndarray:
    """Which components are in scope, and have keys between their ends that can hold a change."""
    rows = [row for row in prop.keyed if any(len(part.keys) > 2 for part in take.curves[row].ranges)]
    return np.array([row in rows for row in prop.rows])


@dataclass(frozen=True, eq=False)
class FootTarget:
    leg: Leg
    offsets: np.ndarray  # (3, samples)
    standing: np.ndarray  # (points of the sole, samples): where each bears the foot


class FootSolver:
    def __init__(self, feet: FootContacts, controls: list[Property], targets: list[FootTarget]) -> None:
        self._feet, self._body, self._targets, self._hips = feet, feet.body, targets, hips_of(feet.body)
        free = {prop: free_components(feet.body, prop) for prop in controls + self._hips}
        self._unknowns = {prop: components for prop, components in free.items() if len(components)}
        self._rows = np.concatenate([prop.rows[components] for prop, components in free.items()])
        self._editable = editable_samples(feet.body.take, self._rows)
        values = feet.body.take.values[:, feet.samples]
        self._turn_costs = {prop: turn_costs(prop, values) for prop in self._unknowns if prop.is_rotation}
        self._costs, mode = [], "wrap" if feet.closed else "nearest"
        for target in targets:
            # The cost fades in and out, or the foot would be jerked onto its target.
            fading = gaussian_filter1d(target.standing * 1.0, feet.time_scale, mode=mode)
            share = np.maximum(target.standing, fading**2)
            self._costs.append(SWINGING + PLANTED * np.maximum(share, ROLLING * share.max(axis=0)))

    def solve(self) -> Work[np.ndarray]:
        """The take's new values (curves, samples)."""
        changes = np.zeros((len(self._feet.samples), len(self._rows)))
        best, least = changes, np.inf
        for number in range(MOST_STEPS):
            stepping = self._next_steps(changes)
            cost, steps, reach = yield from within(stepping, number / MOST_STEPS, (number + 1) / MOST_STEPS)
            if cost > least * COST_SLACK:
                changes = (best + changes) / 2
                continue
            if reach < SETTLED or abs(cost - least) < LEAST_GAIN * cost:
                best = changes + steps
                break
            best, least, changes = changes, cost, changes + steps
        values, source = self._changed(best), self._body.take.values
        for prop in self._unknowns:
            if prop.kind == "QUATERNION" and np.isin(prop.rows, self._rows).all():
                lengths = [np.linalg.norm(rows[prop.rows], axis=0) for rows in (source, values)]
                values[prop.rows] *= lengths[0] / np.maximum(lengths[1], 1e-30)
        return values

    def _next_steps(self, changes: np.ndarray) -> Work[tuple[float, np.ndarray, float]]:
        """The cost of some changes (samples, curves), the steps from there, and how far they move a point."""
        feet, body, count = self._feet, self._body, len(changes)
        posed, steps, cost, furthest = body.posed(self._changed(changes)), np.zeros_like(changes), 0.0, 0.0
        editable, margin = self._editable[:, feet.samples].T, int(OVERLAP * feet.time_scale)
        start, stop = np.flatnonzero(editable.any(axis=1))[[0, -1]] + np.arange(2)
        borders = np.linspace(start, stop, -((start - stop) // WINDOW) + 1).astype(np.intp)
        for first, last in pairwise(borders):
            window = np.arange(first - margin, last + margin)
            window = window if feet.closed else window[(window >= 0) & (window < count)]
            inner = slice(first - window[0], last - window[0])
            window = window % (count - 1) if feet.closed else window
            samples = feet.samples[window]
            positions = body.locate(posed, samples)
            slopes = body.slopes(posed, self._rows, samples, positions) / body.size
            exact, smooth = self._terms(window, positions, slopes, changes[window])
            bending = (SMOOTHNESS * feet.time_scale) ** 4
            step = least_squares(exact, smooth, bending, pinned=~editable[window])
            cost += cost_of(exact, smooth, bending)[inner].sum()
            reach = np.abs(np.einsum("fpkc,fc->fpk", slopes, step)).max(axis=(1, 2))
            steps[first:last] = (step / np.maximum(reach / LONGEST_STEP, 1)[:, None])[inner]
            furthest = max(furthest, reach[inner].max())
            yield last / count
        if feet.closed:
            steps[-1] = steps[0]
        return cost, steps, furthest

    def _changed(self, changes: np.ndarray) -> np.ndarray:
        take, samples = self._body.take, np.unique(self._feet.samples)
        values = take.values.copy()
        for row, change, editable in zip(self._rows, changes.T, self._editable, strict=True):
            if np.abs(change).max() > FLAT:
                values[row] += np.interp(take.times, take.times[samples], change[: len(samples)]) * editable
        return values

    def _terms(
        self, window: np.ndarray, positions: np.ndarray, slopes: np.ndarray, changes: np.ndarray
    ) -> tuple[LinearTerm, LinearTerm]:
        """The residuals that should be small, and those that should be smooth too."""
        size, taken = self._body.size, self._feet.positions
        source, now = (paths.transpose(2, 0, 1) / size for paths in (taken[..., window], positions))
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
                mix = leg.knee_mix(knee, taken)
                before, after = mix @ source[:, knee], mix @ now[:, knee]
                bend = np.linalg.norm(before, axis=1)
                bend = np.minimum(bend, (before * after).sum(axis=1) / np.maximum(bend, 1e-30))
                slope = np.einsum("p,fpkc->fkc", mix, slopes[:, knee])
                stiffness = KNEE * STRAIGHT_KNEE / np.maximum(bend, STRAIGHTEST_KNEE)
                exact.append(weighted(stiffness, slope, after - before))
                smooth.append((KNEE * slopes[:, knee[1]], KNEE * moved[:, knee[1]]))
        hip = self._targets[0].leg.joints[0]
        shift = moved[:, hip] / HIPS_REACH
        squares = np.square(shift).sum(axis=1)
        along = np.einsum("fj,fk,fkc->fjc", shift, shift, slopes[:, hip])
        slope = squares[:, None, None] * slopes[:, hip] + 4 * along
        exact.append(weighted(DRAG * squares, slope, squares[:, None] * moved[:, hip]))
        return stacked(exact), stacked(smooth)

    def _priors(self, window: np.ndarray, slopes: np.ndarray, changes: np.ndarray) -> LinearTerm:
        """What the change of each property costs by itself."""
        rows, column = [], 0
        for prop, components in self._unknowns.items():
            columns = slice(column, column := column + len(components))
            if prop.kind == LOCATION:
                # A control that is switched off moves nothing, and has no unit.
                unit = np.linalg.norm(slopes[..., columns], axis=2).max(axis=1).mean(axis=0).max()
                cost = (HIPS if prop in self._hips else CONTROL) * max(unit, 1e-3 / self._body.size)
                costs = cost * np.eye(len(components))[None]
            else:
                costs = TURN * self._turn_costs[prop][window][..., components]
            rows.append(np.zeros((len(window), costs.shape[1], changes.shape[1])))
            rows[-1][..., columns] = costs
        matrix = np.concatenate(rows, axis=1)
        return matrix, np.einsum("frc,fc->fr", matrix, changes)
