"""Measure samplers against the take, by the specification's formulas and without Blender."""

from dataclasses import replace

import numpy as np

from ...core.metrics.units import DISTANCE
from ...core.report import Error
from ...core.statistics import summarise
from ...core.take import ChannelPath
from .nodes import GltfNode
from .samplers import Sampler
from .sampling import SampledClip
from .transforms import compose

Samplers = dict[tuple[GltfNode, str], Sampler]


def as_stored(sampler: Sampler) -> Sampler:
    """With the digits that the file keeps."""
    tangents = None if sampler.tangents is None else stored(sampler.tangents)
    return replace(sampler, times=stored(sampler.times), values=stored(sampler.values), tangents=tangents)


def stored(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32).astype(np.float64)


def joint_error(nodes: list[GltfNode], take: SampledClip, channels: Samplers, seconds: np.ndarray) -> Error:
    """How far the origins of the nodes and the tails of the bones are from the take's. It states no bound."""
    worlds: dict[GltfNode, np.ndarray] = {}
    distances: dict[ChannelPath, np.ndarray] = {}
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
    sizes = np.array(list(distances.values()) or [np.zeros(len(seconds))])
    return summarise(DISTANCE, sizes, list(distances) or [ChannelPath("")], take.frames, None)
