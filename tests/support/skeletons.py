"""Takes and skeletons on plain arrays, with kinematics of their own, for tests that have no Blender."""

import numpy as np
from scipy.spatial.transform import Rotation

from keyspline.core.base.progress import finish
from keyspline.core.base.report import Notes, report_of
from keyspline.core.base.take import ABSENT, ChannelPath, Curve, KeyRange, Property, Take
from keyspline.core.jobs.method import KeyCounts
from keyspline.core.jobs.pipeline import Pipeline
from keyspline.core.jobs.table import method_for
from keyspline.core.rig.model import Rig
from keyspline.core.rig.nodes import NO_NODE, Node, Transform

LENGTH = 0.3


def swaying(bones, frames, seed=0, noise=0.0):
    """Euler angles (bones, 3, frames)."""
    random = np.random.default_rng(seed)
    rates, phases = random.uniform(0.03, 0.14, (2, bones, 3, 1)), random.uniform(0, 6, (2, bones, 3, 1))
    angles = 0.5 * np.sin(rates * np.arange(frames) + phases).mean(axis=0)
    return angles + random.normal(0, noise, angles.shape)


def chain(angles):
    """A take with these angles, and a rig whose bones lie end to end along Y."""
    bones, _, frames = angles.shape
    samples = np.arange(frames)

    def transform(place, rows):
        unkeyed = np.full(3, ABSENT)
        return Transform(
            Property(place, "LOCATION", unkeyed, np.zeros(3)),
            Property(place, "XYZ", unkeyed if rows is None else rows, np.zeros(3)),
            Property(place, "SCALE", unkeyed, np.ones(3)),
        )

    armature = ChannelPath("Rig")
    nodes = [Node(armature, NO_NODE, np.eye(4), transform(armature, None), size=bones * LENGTH)]
    for bone in range(bones):
        place, offset = ChannelPath("Rig", f"b{bone}"), np.eye(4)
        offset[1, 3] = LENGTH if bone else 0
        rotation = transform(place, 3 * bone + np.arange(3))
        nodes.append(
            Node(place, bone, offset, rotation, armature=0, points=np.array([[0, 0, 0], [0, LENGTH, 0]]))
        )
    curve = Curve((KeyRange(samples, samples, whole=True),), (0, frames - 1))
    values = angles.reshape(-1, frames).astype(np.float32)
    properties = tuple(node.transform.rotation for node in nodes[1:])
    return Take(samples + 1.0, values, (curve,) * len(values), properties), Rig(nodes)


def tails(values):
    """The position (bones, frames, 3) of each bone's tail, from a chain's values."""
    position, turn, found = 0, Rotation.identity(), []
    for angles in values.reshape(-1, 3, values.shape[-1]):
        turn = turn * Rotation.from_euler("xyz", angles.T)
        position = position + turn.apply([0, LENGTH, 0])
        found.append(position)
    return np.array(found)


def played(take, edits, times=None):
    """What the edits' keys evaluate to, and the source where there are none."""
    times = take.times if times is None else times
    values = np.array([np.interp(times, take.times, row) for row in take.values])
    for edit in edits:
        values[edit.row] = edit.keys(times)
    return values


class Arrays:
    """A target of the pipeline that keeps the edits of one take."""

    player, first_share = "on arrays", 1.0

    def __init__(self, take):
        self.take = take

    def key_counts(self):
        return KeyCounts.of(self.take)

    def write(self, results):
        (self.fitted,) = results.values()

    def played(self, problem):
        return self.take.with_edits(self.fitted.edits)

    def check(self, scale):
        yield 1.0
        return {}


def run(take, rig, settings):
    """A job's edits and its report, with no Blender."""
    notes, target = Notes(), Arrays(take)
    pipeline, counts = Pipeline(method_for(settings), notes), target.key_counts()
    finish(pipeline.run(target, [pipeline.add(take, rig)], 1.0, notes))
    edits, measurements = target.fitted.edits, list(pipeline.measurements.values())
    return edits, report_of(counts.in_scope, counts.after([edits]), measurements, notes)
