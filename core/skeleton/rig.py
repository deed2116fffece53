"""Everything that a take's curves move and a viewer sees."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..take import ChannelPath
from .camera import Camera
from .nodes import Node
from .responses import Responses
from .skin import Surface

# World matrices (nodes, len(times), 4, 4) from the take's played values at those times.
Evaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Morphs:
    """Shape keys, or morph targets: each curve adds its value times an offset to every vertex."""

    rows: np.ndarray
    offsets: np.ndarray  # (rows, vertices, 3), in world units
    size: float  # of the mesh


@dataclass(frozen=True, eq=False)
class DrivenValue:
    """A property that a driver computes from the rig. A node carries the value as its X."""

    place: ChannelPath
    node: int
    usable_range: float  # zero if it has none
    # For a shape key: the furthest that it moves a vertex, and the size of its mesh.
    vertex_reach: float = 0.0
    mesh_size: float = 0.0
    source: Any = None  # the reader's own name for it


@dataclass(frozen=True, eq=False)
class Rig:
    nodes: list[Node]
    # Where constraints or drivers stand in the way: Blender's own evaluation, which curves (rows of the
    # take) can then move which nodes, and the nodes that the hierarchy alone does not place.
    evaluate: Evaluator | None = None
    moves: np.ndarray | None = None
    constrained: np.ndarray | None = None
    surfaces: tuple[Surface, ...] = ()
    cameras: tuple[Camera, ...] = ()
    morphs: tuple[Morphs, ...] = ()
    driven: tuple[DrivenValue, ...] = ()
    # Found once, by the nodes that they cover, and used for every version of the take.
    known_responses: dict[frozenset[int], Responses] = field(default_factory=dict)
