"""Choose the curves that may change to plant the feet, and say what a change of each costs."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..rotations import to_quaternions
from ..skeleton.nodes import descendants
from ..take import ABSENT, Property, Take
from .legs import Body, Leg

# A curve with a smaller range is flat.
FLAT = 1e-5
# A joint turns about an axis that the take never uses at this share of the ease of its main axis. Empirical.
OFF_AXIS_EASE = 0.05
# Beside a turn: what a change of a rotation's numbers costs, as at gimbal lock, and of a quaternion's length.
NOTATION_COST, LENGTH_COST = 0.1, 100.0
NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class FootUnknowns:
    properties: list[Property]
    blocks: np.ndarray  # (properties, 4): the row of each component that may change, or ABSENT
    hips: Property | None  # the location that carries the body

    @property
    def rows(self) -> np.ndarray:
        return self.blocks[self.blocks != ABSENT]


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
    return _moving(take, found) or found


def choose_unknowns(body: Body, controls: list[Property]) -> FootUnknowns:
    """With the hips: the last location that moves every limb, so that a root bone's path stays as it is."""
    take, nodes, roots = body.take, body.rig.nodes, [leg.nodes[0] for leg in body.legs]
    carriers = [
        node.transform.location
        for node in nodes
        if not node.connected and body.moves[node.transform.location.keyed][:, roots].any(axis=0).all()
    ]
    hips = [prop for prop in _moving(take, carriers) or carriers if _changeable(take, prop).any()][-1:]
    knees = [nodes[body.nodes[knee[1] // 2]].transform.rotation for leg in body.legs for knee in leg.knees]
    properties = list(dict.fromkeys(controls + hips))
    blocks = np.full((len(properties), 4), ABSENT)
    for block, prop in zip(blocks, properties, strict=True):
        moving = np.ptp(prop.gather(take.values), axis=1) > FLAT
        # A knee that has one axis keeps it.
        allowed = _changeable(take, prop) & (moving if prop in knees and moving.any() else True)
        block[: len(prop.rows)] = np.where(allowed, prop.rows, ABSENT)
    used = (blocks != ABSENT).any(axis=1)
    return FootUnknowns(list(compress(properties, used)), blocks[used], next(iter(hips), None))


def turn_costs(prop: Property, values: np.ndarray) -> np.ndarray:
    """(samples, rows, components): from a change of a rotation to an angle that is costly.

    A turn about an axis that the take hardly uses counts as larger, so that a knee stays a hinge.
    """
    components = prop.gather(values)
    units = to_quaternions(prop.kind, components)
    turns = _turns(units[:, :-1], units[:, 1:])
    spreads, axes = np.linalg.eigh(turns @ turns.T)
    stiffness = axes.T / np.sqrt(np.maximum(spreads / max(spreads[-1], 1e-30), OFF_AXIS_EASE))[:, None]
    nudged = [
        to_quaternions(prop.kind, components + NUDGE * axis[:, None]) for axis in np.eye(len(components))
    ]
    slopes = np.einsum("ij,cjf->fic", stiffness, [_turns(units, other) / NUDGE for other in nudged])
    notation = np.broadcast_to(NOTATION_COST * np.eye(len(nudged)), (len(slopes), len(nudged), len(nudged)))
    # Otherwise the solver would shorten a quaternion, which makes every turn look smaller.
    lengthening = LENGTH_COST * units.T[:, None] * (prop.kind == "QUATERNION")
    return np.concatenate([slopes, notation, lengthening[..., : len(nudged)]], axis=1)


def _turns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The small rotations (3, samples) from some unit quaternions to others, in the first ones' axes."""
    return 2 * (first[0] * second[1:] - second[0] * first[1:] - np.cross(first[1:], second[1:], axis=0))


def _moving(take: Take, properties: list[Property]) -> list[Property]:
    return [prop for prop in properties if np.ptp(take.values[prop.keyed], axis=1).max() > FLAT]


def _changeable(take: Take, prop: Property) -> np.ndarray:
    """Which components are in scope, and have keys between their ends that can hold a change."""
    return np.array(
        [
            row != ABSENT and any(len(key_range.keys) > 2 for key_range in take.curves[row].ranges)
            for row in prop.rows
        ]
    )
