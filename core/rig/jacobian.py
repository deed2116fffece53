"""The Jacobian of a rig with constraints: how its nodes move with its curves, by finite differences.

Curves that move no common node are nudged on the same frame, as in Curtis, Powell and Reid, "On the
estimation of sparse Jacobian matrices" (1974). Most nodes turn out to follow a control rigidly or not at all,
and keep their analytic columns. For the others, a linear map from the control's motion to theirs is fitted in
their own space, where it changes slowly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..base.take import LOCATION, OTHER, Property, Take
from ..signal.reference import varies
from . import affine
from .affine import ORIGIN

# All empirical, on Rigify humans. A nudge in radians, in the rig's extent, and in another curve's range.
TURN_NUDGE, SHIFT_NUDGE, VALUE_NUDGE = 0.004, 0.002, 0.01
# A node's turn counts as the motion of a point this share of the rig's extent away.
LEVER_ARM = 0.05
# Two nodes move the same within this share of the largest motion.
SAME_MOTION = 0.02
# Each direction is probed once in this many samples, within these limits. A small rig is probed more, up to
# this many nodes times frames.
PROBE_STRIDE, FEWEST_PROBES, MOST_PROBES, CHEAP_WORK = 64, 3, 60, 50_000

# In place of a node, in the result of `_bodies`.
_STAYS, _FOLLOWS = -2, -1

Worlds = Callable[[np.ndarray], np.ndarray]  # (nodes or curves, 3, 4, samples) on some samples
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the worlds for some values on their samples
ByProperty = dict[Property, np.ndarray]


@dataclass(frozen=True, eq=False)
class CoupledNodes:
    """Nodes that move as one body when a property changes, but not rigidly with its bone."""

    prop: Property
    nodes: np.ndarray
    times: np.ndarray  # (knots,)
    gains: np.ndarray  # (12, inputs, knots): the first node's change in its own space

    def columns(self, times: np.ndarray, frame: np.ndarray, rigid: np.ndarray) -> np.ndarray:
        """Their Jacobian columns (curves, 3, 4, samples), from the bone's and the first node's matrix."""
        inverse = affine.invert(frame)
        flat = self.gains.reshape(-1, len(self.times))
        gains = np.array([np.interp(times, self.times, row) for row in flat]).reshape(3, 4, -1, len(times))
        local = np.einsum("kcif,rif->rkcf", gains, _inputs(self.prop, rigid, inverse))
        changes = np.einsum("jkf,rkcf->rjcf", frame[:, :ORIGIN], local)
        return affine.compose(changes, inverse).astype(np.float32)


class RigJacobian(NamedTuple):
    """Which nodes keep a curve's analytic column, and which get a fitted one."""

    follows: np.ndarray  # (curves, nodes): the node follows the curve's bone rigidly
    coupled: list[CoupledNodes]
    slopes: np.ndarray  # (curves, nodes): the fastest that a node's origin was seen to move with the curve


def estimate_jacobian(
    take: Take, follows: np.ndarray, unknown: np.ndarray, evaluate: Evaluate, worlds: Worlds, columns: Worlds
) -> RigJacobian:
    """`follows` (curves, nodes) is all that a curve can move, and is corrected for the `unknown` nodes.

    `worlds` and `columns` are the reference's matrices and analytic Jacobian columns.
    """
    moving = [prop for prop in take.editable_properties if varies(take.values[prop.keyed])]
    reach = {prop: np.flatnonzero(follows[prop.keyed].any(axis=0) & unknown) for prop in moving}
    reach = {prop: nodes for prop, nodes in reach.items() if len(nodes)}
    jacobian = RigJacobian(follows.copy(), [], np.zeros(follows.shape, np.float32))
    if not reach:
        return jacobian
    origins = worlds(np.array([len(take.times) // 2]))[:, :, ORIGIN, 0]
    extent = float(np.median(np.linalg.norm(origins - np.median(origins, axis=0), axis=1))) * 4 or 1.0
    samples, passes = _schedule(reach, len(take.times), len(unknown))
    reference, rigid = worlds(samples), columns(samples)

    # By property and pass: where among the samples it was nudged, in which curves, and the nodes' changes.
    probes: dict[Property, list[tuple[np.ndarray, ...]]] = {prop: [] for prop in reach}
    for directions in passes:
        values = take.original_values[:, samples].astype(np.float64)
        nudges = {prop: _nudge(take, prop, directions[prop], values, rigid, extent) for prop in reach}
        changes = evaluate(values, samples) - reference
        for prop, (at, components, sizes) in nudges.items():
            probes[prop].append((at, components, changes[reach[prop]][..., at] / sizes))

    for prop, nodes in reach.items():
        joined = [np.concatenate(part, axis=-1) for part in zip(*probes[prop], strict=True)]
        at, components, changes = (each[..., np.argsort(joined[0], kind="stable")] for each in joined)
        if not len(at):
            continue
        for component, row in enumerate(prop.keyed):
            seen = components == component if component in components else slice(None)
            jacobian.slopes[row, nodes] = np.linalg.norm(changes[..., ORIGIN, seen], axis=1).max(axis=1)
        frames, bone = reference[nodes][..., at], np.moveaxis(rigid[prop.keyed[components], :, :, at], 0, -1)
        bodies = _bodies(frames, changes, bone, LEVER_ARM * extent)
        jacobian.follows[np.ix_(prop.keyed, nodes)] = bodies == _FOLLOWS
        for first in np.unique(bodies[bodies >= 0]):
            inverse = affine.invert(frames[first])
            inputs = _inputs(prop, rigid[prop.keyed][..., at], inverse)[components, :, np.arange(len(at))]
            local = np.einsum("jkf,kcf->fjc", inverse[:, :ORIGIN], changes[first]).reshape(-1, 12)
            fitted = _fit_gains(take.times[samples[at]], inputs, local, _directions(prop))
            jacobian.coupled.append(CoupledNodes(prop, nodes[bodies == first], *fitted))
    return jacobian


def _directions(prop: Property) -> int:
    return min(len(prop.keyed), 3) if prop.kind == "QUATERNION" else len(prop.keyed)


def _schedule(reach: ByProperty, count: int, node_count: int) -> tuple[np.ndarray, list[ByProperty]]:
    """The samples to probe, and for each pass the direction that each property has on them, if in range."""
    # Greedy colouring: properties that move no common node are nudged on the same frames.
    busy, first_colour = np.zeros((sum(map(_directions, reach)), node_count), bool), {}
    for prop in sorted(reach, key=lambda prop: -len(reach[prop])):
        free = np.convolve(busy[:, reach[prop]].any(axis=1), np.ones(_directions(prop)), "valid") == 0
        first_colour[prop] = first = int(free.argmax())
        busy[first : first + _directions(prop), reach[prop]] = True
    colours = int(busy.any(axis=1).sum())
    wanted = max(count / PROBE_STRIDE, CHEAP_WORK / node_count / colours)
    probes, cycles = int(np.clip(wanted, FEWEST_PROBES, MOST_PROBES)), -(-count // colours)
    chosen = (2 * np.arange(probes) + 1) * cycles // (2 * probes)
    samples = np.flatnonzero(np.isin(np.arange(count) // colours, chosen))
    # A short take is probed in several passes, and so is a small rig, whose knees Lock Feet has to follow.
    cheap_passes = min(round(probes * colours / len(samples)), CHEAP_WORK // (node_count * len(samples)))
    passes = min(max(-(-2 * colours // len(samples)), cheap_passes), colours)
    by_pass = [(samples + number * colours // passes) % colours for number in range(passes)]
    return samples, [{prop: colour - first for prop, first in first_colour.items()} for colour in by_pass]


def _nudge(
    take: Take, prop: Property, directions: np.ndarray, values: np.ndarray, rigid: np.ndarray, extent: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Raise one of a property's `values` on some samples. Gives those, its components, and the amounts."""
    at = np.flatnonzero((directions >= 0) & (directions < _directions(prop)))
    components = directions[at]
    if _directions(prop) < len(prop.keyed):  # a quaternion's largest component turns it least
        components += components >= np.abs(values[prop.keyed][:, at]).argmax(axis=0)
    rows, sizes = prop.keyed[components], np.full(len(at), TURN_NUDGE)
    if prop.kind == LOCATION:
        lengths = np.linalg.norm(rigid[rows, :, ORIGIN, at], axis=1)
        sizes = SHIFT_NUDGE * extent / np.where(lengths > 1e-6, lengths, 1)
    elif prop.kind == OTHER:
        sizes[:] = VALUE_NUDGE * np.ptp(take.values[prop.keyed], axis=1).max()
    values[rows, at] += sizes
    return at, components, sizes


def _bodies(worlds: np.ndarray, changes: np.ndarray, rigid: np.ndarray, lever: float) -> np.ndarray:
    """Group nodes into rigid bodies. Each gets _STAYS, _FOLLOWS (`rigid`), or the first node of its body."""
    weights = np.ones((len(worlds), 1, 4, worlds.shape[-1]))
    weights[:, 0, :ORIGIN] = lever / np.maximum(affine.axis_lengths(worlds), 1e-30)

    def misfit(motion: np.ndarray, which: np.ndarray) -> np.ndarray:
        differences = (changes[which] - affine.compose(motion, worlds[which])) * weights[which]
        return np.sqrt(np.einsum("nkcf,nkcf->n", differences, differences))

    every = np.arange(len(worlds))
    sizes = misfit(0 * rigid, every)
    limit = SAME_MOTION * sizes.max()
    bodies = np.where(sizes <= limit, _STAYS, np.where(misfit(rigid, every) <= limit, _FOLLOWS, len(worlds)))
    while len(left := np.flatnonzero(bodies == len(worlds))):
        motion = affine.compose(changes[left[0]], affine.invert(worlds[left[0]]))
        bodies[left[misfit(motion, left) <= limit]] = bodies[left[0]] = left[0]
    return bodies


def _inputs(prop: Property, columns: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """(curves, inputs, samples): what a unit of each curve does to its bone, in the space of a node."""
    if prop.kind == LOCATION:
        vectors = columns[:, :, ORIGIN]
    elif prop.is_rotation:
        vectors = (columns[:, [2, 0, 1], [1, 2, 0]] - columns[:, [1, 2, 0], [2, 0, 1]]) / 2
    else:
        return np.eye(len(columns))[..., None].repeat(columns.shape[-1], axis=2)
    return np.einsum("jkf,rkf->rjf", inverse[:, :ORIGIN], vectors)


def _fit_gains(
    times: np.ndarray, inputs: np.ndarray, changes: np.ndarray, directions: int
) -> tuple[np.ndarray, np.ndarray]:
    """One least-squares map for each set of directions. A running median drops those of a locked knee."""
    size = min(directions, len(times))
    sets = np.arange(len(times) // size * size).reshape(-1, size)
    gains = np.linalg.pinv(inputs[sets], 0.1) @ changes[sets]
    return times[sets].mean(axis=1), median_filter(gains.T, (1, 1, 3), mode="mirror")
