"""Make Editable: search for few keys, solve their values in the world, and add keys to keep the cap."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...base.progress import Work, within
from ...base.report import ANGLE, DISTANCE, VALUE, Quantity
from ...base.settings import EditableSettings, SimplifySettings
from ...base.take import SCALE, Edit, Take
from ...metrics.base import caching
from ...metrics.local import PropertyMetric, ValueMetric
from ...metrics.selection import bounding_metrics
from ...metrics.world import WorldMetric
from ...solver.problem import Problem
from ..cleaning import capture_method
from ..feet.locking import FootContacts, foot_paths
from ..method import FitRequest, Fitted, Method, cap_excesses
from .columns import Search
from .solve import LARGE_EXCESS, Solver
from .targets import Targets, find_targets, shared, worth_writing

# Errors are counted in Simplify's default tolerances, and the cap is this many: a fortieth of a body.
# Angles get more, because the twitch of a thumb, which moves no point far, is not worth keys.
CAP_FACTOR, ANGLE_FACTOR = 15, 25
# The fit keeps this share of it, which leaves room for rounding.
KEPT_SHARE = 0.99
# The tolerance of a quaternion's length, which gives it a cap of 0.09.
LENGTH_TOLERANCE = 0.006
# All numbers from here on are empirical, on CMU takes and game clips.
# A locked foot gets this share of the cap, 6 mm on a human. On a shaky take that would need a key on every
# frame, so it is given up once the keys have grown by this factor, or after this many rounds.
LOCKED_SHARE, LOCKED_KEYS, LOCKING_ROUNDS = 0.14, 1.15, 11
# Its weight makes the solve stiff, which takes this many times the iterations. Fitted slopes take twice.
LOCKED_ITERATIONS = 3
# Under IK, a toe must not make up for errors that its foot no longer has, and Blender's solver misses its
# target on unevenly scaled bones. So toes and scales get this share of their tolerances.
IK_SHARE = 0.3
# A round is some sweeps, and this many iterations of the solve. The last is repeated where the cap is broken.
ROUNDS = ((0.15, 0.3, 0.1), 20), ((0.2, 0.35, 0.15, 0.1, 0.04), 40), ((0.1,), 20)
# The peak of an excess gets a key if it is large, or from this round on; from the next, all of it.
FORCING_ROUND, FILLING_ROUND, MOST_ROUNDS = 6, 14, 30


class LengthMetric(PropertyMetric):
    """The length of quaternions. It moves nothing, but blends and edits go wrong far from one."""

    quantity = VALUE

    def difference(self, reference: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (np.linalg.norm(values, axis=0) - np.linalg.norm(reference, axis=0))[None]


def editable_method(settings: EditableSettings) -> Method:
    def key_take(source: Problem, take: Take, feet: FootContacts | None, request: FitRequest) -> Work[Fitted]:
        problem = _weighed(source, take, feet, settings)
        fitting = fit_editable(_for_ik(problem) if settings.ik_feet else problem, settings, request.scale)
        return Fitted((yield from fitting), capped=problem)

    method, cap = capture_method(settings, key_take), partial(cap_of, settings)
    return replace(method, whole_poses=settings.key_times == "POSE", keep_extremes=True, cap=cap)


def cap_of(settings: EditableSettings, quantity: Quantity, tolerance: float, scale: float = 1.0) -> float:
    """The largest error that is allowed, where Simplify would by default allow `tolerance`."""
    automatic = (ANGLE_FACTOR if quantity == ANGLE else CAP_FACTOR) * tolerance / min(settings.detail, 1) ** 2
    return scale * ((quantity == DISTANCE and settings.max_distance) or automatic)


def _is_locked(settings: EditableSettings) -> bool:
    """Whether the legs' own keys have to hold the feet."""
    return settings.lock_feet and not settings.ik_feet


def _weighed(source: Problem, take: Take, feet: FootContacts | None, settings: EditableSettings) -> Problem:
    """The problem of following `take`, which is the source's after cleaning, with its feet held tighter."""
    # A kept original would stand in for the cleaned values, and bring their glitches back.
    out_of_scope = {row: values for row, values in take.originals.items() if not take.curves[row].ranges}
    take = replace(take, originals=out_of_scope)
    share = LOCKED_SHARE if feet and _is_locked(settings) else SimplifySettings.contact_factor
    metrics = bounding_metrics(take, source.rig, source.size_of, SimplifySettings(contact_factor=share))
    for metric in metrics:
        if feet and isinstance(metric, WorldMetric):
            metric.hold(*feet.standing_points())
    if quaternions := [prop for prop in take.editable_properties if prop.kind == "QUATERNION"]:
        metrics.append(LengthMetric(take, quaternions, LENGTH_TOLERANCE))
    return replace(source, prepared=replace(source.prepared, take=take), metrics=metrics)


def _for_ik(problem: Problem) -> Problem:
    """With bounds of their own on the toes' curves and the legs' scales."""
    take, tolerances = problem.prepared.take, problem.tolerances.between.min(axis=1)
    if not (paths := foot_paths(take, problem.rig)):
        return problem
    props = {
        take.property_of[row]: IK_SHARE * tolerances[take.property_of[row].keyed].min()
        for leg in paths.body.legs
        for node in leg.nodes
        for row in paths.body.rig.nodes[node].rows
        if leg.is_foot and (node > leg.foot or take.property_of[row].kind == SCALE)
    }
    metrics = [ValueMetric(take, prop, bound) for prop, bound in props.items() if np.isfinite(bound)]
    return replace(problem, metrics=[*problem.metrics, *metrics])


def fit_editable(problem: Problem, settings: EditableSettings, scale: float = 1.0) -> Work[list[Edit]]:
    """Main poses and breakdowns for a problem from `_weighed`, within `scale` times the cap.

    A curve that has a cycle is closed, and its automatic handles look across the seam.
    """
    targets, edits = find_targets(problem, settings)
    if len(targets.rows):
        with caching(problem.metrics):
            edits = yield from _fit(problem, targets, edits, settings, scale)
    problem.free_tolerances()
    return edits


def _fit(
    problem: Problem, targets: Targets, flat: list[Edit], settings: EditableSettings, scale: float
) -> Work[list[Edit]]:
    take, cap = problem.prepared.take, partial(cap_of, settings, scale=KEPT_SHARE * scale)
    solver = Solver(problem, targets, cap, _is_locked(settings))
    search = Search(replace(targets, values=solver.aims), solver.weights, take.fps, settings)
    # A tight cap needs more keys all through.
    rooms = [cap(DISTANCE, each.bound) / each.bound for each in problem.metrics if each.quantity == DISTANCE]
    yield from within(
        search.start(min(rooms) / CAP_FACTOR if rooms and settings.max_distance else np.inf), 0, 0.2
    )
    wanted, keys, contacts = np.ones(targets.values.shape, bool), None, np.zeros(len(take.times), bool)
    for metric in (metric for metric in problem.metrics if metric.sees_rig):
        contacts[1:] |= np.diff(metric.tightening(np.arange(len(contacts))) > 1).any(axis=0)
    search.choose_poses(
        [at for row in targets.rows for part in take.curves[row].ranges for at in part.kept], contacts
    )
    is_locking, most_keys = _is_locked(settings), np.inf
    for number in range(MOST_ROUNDS):
        sweeps, iterations = ROUNDS[min(number, len(ROUNDS) - 1)]
        iterations *= LOCKED_ITERATIONS if is_locking else 2 if targets.style == "SMOOTH" else 1
        start, middle, end = (1 - 0.8 / 2 ** (number + step) for step in (0, 0.4, 1))
        yield from within(search.improve(wanted, sweeps), start, middle)
        earlier, keys = keys, targets.chains(search.keyed)
        if earlier:
            keys.inherit(earlier, solver.played[targets.rows])
        solving = solver.solve(keys, search.poses, wanted.max(axis=0), iterations, exact=number > 0)
        yield from within(solving, middle, end)
        if number < len(ROUNDS) - 2:
            continue
        edits = flat + worth_writing(problem, targets.edits(take, keys, search.poses))
        solver.played = take.with_edits(edits)
        most_keys = min(most_keys, LOCKED_KEYS * search.keyed.sum())
        is_locking &= number < LOCKING_ROUNDS and search.keyed.sum() < most_keys
        blame = solver.emphasise(cap_excesses(problem, solver.played, cap, is_locking))
        if blame.max() <= 1:
            break
        wanted = maximum_filter1d(blame > 1, 2 * round(search.spacing) + 1)
        # The search hardly sees a jump inside a segment, so a large or a lasting excess is given a key. If it
        # has one, that is pinned to the take, so the rounds always end within the cap.
        worst = blame > (LARGE_EXCESS if number < FORCING_ROUND else 1)
        if number < FILLING_ROUND:
            sides = blame * (np.sign(solver.played[targets.rows] - targets.values) == [[[-1]], [[1]]])
            worst &= (blame == maximum_filter1d(sides * search.frames, 2 * search.gap - 1)).any(axis=0)
        worst = shared(targets.bundle, worst) & targets.fitted
        targets.pinned[worst & targets.forced] = targets.forced[worst] = True
    return edits
