"""Measure samplers against the take, by the specification's formulas and without Blender."""

from dataclasses import replace

import numpy as np

from ...animation.report import Error
from ...core.take import Place
from .nodes import Node
from .samplers import Sampler
from .sampling import Take
from .transforms import compose

Channels = dict[tuple[Node, str], Sampler]


def as_stored(sampler: Sampler) -> Sampler:
    """With the digits that the file keeps."""
    tangents = None if sampler.tangents is None else stored(sampler.tangents)
    return replace(sampler, times=stored(sampler.times), values=stored(sampler.values), tangents=tangents)


def stored(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32).astype(np.float64)


def joint_error(nodes: list[Node], take: Take, channels: Channels, seconds: np.ndarray) -> Error:
    """How far the origins of the nodes and the tails of the bones are from the take's. It states no bound."""
    worlds: dict[Node, np.ndarray] = {}
    distances: dict[Place, np.ndarray] = {}
    for node in nodes:
        pose = {
            path: channels[node, path](seconds) if (node, path) in channels else rest
            for path, rest in node.rest.items()
        }
        worlds[node] = worlds[node.parent] @ compose(pose) if node.parent else compose(pose)
        if node.place and node.movable:
            points = np.array([[0, 0, 0, 1], [0, node.bone_length, 0, 1]]).T
            distances[node.place] = np.linalg.norm((worlds[node] - take.worlds[node]) @ points, axis=1).max(
                axis=1
            )
    if not distances:
        return Error("DISTANCE", 0.0, 0.0, 0.0, None, Place(""), 0.0, 0.0)
    sizes = np.array(list(distances.values()))
    part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
    frame, rms = float(take.frames[sample]), float(np.sqrt(np.mean(sizes**2)))
    return Error(
        "DISTANCE", float(sizes.max()), float(sizes.mean()), rms, None, list(distances)[part], frame, frame
    )
