"""What a job gives to the pipeline: how its takes are read, fitted and written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..base.progress import Work
from ..base.report import Contact, Cycle, Error, Notes, Quantity, Repair, Slides
from ..base.take import Edit, Edits, Take
from ..metrics.base import Metric
from ..metrics.selection import SizeOf
from ..rig.model import Rig
from ..solver.problem import Problem
from .feet.locking import FootContacts

# The largest error that is allowed in a quantity, given its metric's bound.
Cap = Callable[[Quantity, float], float]


class KeyCounts(NamedTuple):
    in_scope: int
    fixed: int  # on the same curves, outside the scope
    after: Callable[[Edits], int]  # of both kinds, once some edits are written

    @classmethod
    def of(cls, take: Take) -> "KeyCounts":
        """For a run on one take, counting only the keys in its ranges."""
        before = sum(len(key_range.keys) for curve in take.curves for key_range in curve.ranges)

        def after(edits: Edits) -> int:
            return before + sum(len(edit.keys) - len(edit.key_range.keys) for edit in edits[0])

        return cls(before, 0, after)


@dataclass(frozen=True)
class FitRequest:
    problems: list[Problem]
    scale: float  # multiplies every bound, or the share of keys under a budget
    counts: KeyCounts
    notes: Notes


@dataclass(frozen=True, eq=False)
class Loop:
    """One closed cycle, with a value on every sample and on the take's frames.

    It has the take's rows. Root motion can need channels that had no curves: their rows follow, and the
    transforms of `rig` tell whose they are. That rig is then only a hierarchy, without constraints.
    """

    take: Take  # its last sample is the first of the next cycle
    rig: Rig | None
    signs: np.ndarray  # for each curve: -1 in a quaternion that ends on its negative, else 1
    accumulates: np.ndarray  # the curves of which each cycle starts where the last one ended
    cycle: Cycle
    size: float  # of the rig; zero if there is none
    repairs: list[Repair]  # of glitches in the cycle, which its errors do not count
    # From the values that the loop's keys play: how far it is from the take, and how far its feet slide.
    measure: Callable[[np.ndarray], tuple[list[Error], Slides | None, list[Contact]]]


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a method made of one take."""

    edits: list[Edit] = field(default_factory=list)
    repairs: list[Repair] = field(default_factory=list)
    feet: FootContacts | None = None  # where feet were locked
    followed: Take | None = None  # the take after cleaning and grounding, which the keys follow
    capped: Problem | None = None  # that take with its metrics, if the method has a cap
    loop: Loop | None = None  # a new clip, in place of edits


@dataclass(frozen=True)
class Method:
    fit: Callable[[FitRequest], Work[list[Fitted]]]
    metrics: Callable[[Take, Rig | None, SizeOf], list[Metric]]
    is_bounded: bool = False  # a result that breaks a metric's bound is not kept
    cap: Cap | None = None  # nor is one that gets further than this from the take that it follows
    for_capture: bool = True  # it is for dense keys, and skips a file's sparse ones
    # Reading
    from_take: bool = True  # run again by hand, it starts from the dense take, and not from the last result
    rigs: bool = False  # objects are read with their skeletons, meshes and cameras
    whole_poses: bool = False  # an action's other curves are one take, instead of one for each property
    keep_extremes: bool = False
    keep_markers: bool = False
    key_slopes: bool = False
    # Preprocessing
    continuous_rotations: bool = True
    close_loops: bool = False
    # Writing
    free_handles: bool = False
    keeps_key_times: bool = False  # it is not meant to save keys, so repeated steps stay too


def cap_excesses(
    problem: Problem, played: np.ndarray, cap: Cap, locked: bool = False
) -> dict[Metric, np.ndarray]:
    """Each metric's errors (parts, samples), in units of the cap. That of `locked` feet is tighter."""
    excesses = {}
    for metric, found in problem.assess(played):
        sizes = np.nan_to_num(found.sizes, nan=np.inf)
        if locked and metric.sees_rig:
            point, sample = (metric.tightening(np.arange(played.shape[1])) > 1).nonzero()
            planted = metric.part_of[point], sample
            sizes[planted] = np.fmax(sizes[planted], metric.bound * found.errors[planted])
        caps = [cap(metric.quantity, metric.bound_of(part)) for part in range(len(metric.parts))]
        excesses[metric] = sizes / np.c_[caps]
    return excesses
