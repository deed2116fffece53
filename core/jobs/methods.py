"""The table of methods: what each kind of settings asks of reading, preprocessing, fitting and writing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..base.progress import Work, within
from ..base.report import Notes
from ..base.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    Settings,
    SimplifySettings,
)
from ..base.take import Edit, Edits, Take
from ..metrics.base import Metric
from ..metrics.selection import SizeOf, bounding_metrics, plain_metrics, reporting_metrics, spline_metrics
from ..rig.model import Rig
from ..solver.problem import Problem
from ..splines.interpolation import interpolate_stretch
from .cleaning import clean_take, moved_keys
from .editable.fitting import make_editable
from .feet.locking import Footing, describe_footings, find_footing, lock_feet
from .simplify import KeyCounts, is_noise_bound, simplify_to_budget, simplify_within
from .splines import SplineFitter, fit_bspline_to, fit_each_property

# Of the progress bar.
CLEANING_SHARE = 0.3
NOISE_ADVICE = "Noise keeps most of these keys; Clean Capture removes it, and Make Editable leaves only a few"


@dataclass(frozen=True)
class FitRequest:
    problems: list[Problem]
    scale: float  # multiplies every bound, or the share of keys under a budget
    counts: KeyCounts
    notes: Notes


@dataclass(frozen=True)
class Method:
    fit: Callable[[FitRequest], Work[Edits]]
    metrics: Callable[[Take, Rig | None, SizeOf], list[Metric]] = lambda take, *_: plain_metrics(take)
    is_bounded: bool = False  # a result that breaks a metric's bound is not kept
    for_capture: bool = True  # it is for dense keys, and skips a file's sparse ones
    # Reading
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
    # Reporting: where `fit` has locked the feet of each problem.
    footings: dict[Problem, Footing] = field(default_factory=dict)


def _simplify(settings: SimplifySettings) -> Method:
    by_limb = settings.key_times == "LIMB"

    def fit(request: FitRequest) -> Work[Edits]:
        if settings.target == "ERROR":
            simplified = yield from simplify_within(request.problems, settings, request.scale)
            if is_noise_bound(request.problems, simplified.edits, request.scale):
                request.notes.remarks.append(NOISE_ADVICE)
        else:
            ratio = settings.keep_ratio * request.scale
            simplified = yield from simplify_to_budget(
                request.problems, settings, ratio, request.counts, request.notes
            )
        for place in simplified.unsolved:
            request.notes.add("left alone (no fewer keys were found that keep the bound)", str(place))
        return simplified.edits

    return Method(
        fit,
        partial(bounding_metrics, settings=settings),
        is_bounded=settings.target == "ERROR",
        rigs=by_limb or settings.measure in ("AUTO", "WORLD"),
        whole_poses=settings.key_times == "POSE",
        keep_extremes=settings.keep_extremes,
        keep_markers=settings.keep_markers,
        continuous_rotations=settings.measure != "CURVE",
        close_loops=settings.cyclic == "ON",
        free_handles=settings.handles == "FREE",
    )


def _capture_method(
    settings: CleanSettings, fit_take: Callable[[Problem, Take, Footing | None], Work[list[Edit]]]
) -> Method:
    """Cleans each take before it fits. Errors are measured from the take as it was."""
    footings: dict[Problem, Footing] = {}

    def fit(request: FitRequest) -> Work[Edits]:
        edits, glitches, count = [], 0, len(request.problems)
        for number, problem in enumerate(request.problems):
            start, middle, end = ((number + share) / count for share in (0, CLEANING_SHARE, 1))
            cleaning = clean_take(problem.prepared.take, jitter=settings.jitter, spikes=settings.spikes)
            cleaned = yield from within(cleaning, start, middle)
            take, whole_ranges = cleaned.take, settings.contacts == "RANGE"
            if settings.lock_feet and (footing := find_footing(take, problem.rig, whole_ranges=whole_ranges)):
                locking = within(lock_feet(footing), middle, middle := (middle + end) / 2)
                take, footings[problem] = yield from locking
            edits.append((yield from within(fit_take(problem, take, footings.get(problem)), middle, end)))
            glitches += cleaned.glitches
        if settings.spikes:
            request.notes.remarks.append(f"Repaired {glitches:,} glitch{'es' * (glitches != 1)}")
        if settings.lock_feet:
            describe_footings(list(footings.values()), request.notes)
        return edits

    return Method(fit, reporting_metrics, rigs=True, footings=footings)


def _clean(settings: CleanSettings) -> Method:
    def fit_take(problem: Problem, cleaned: Take, _: Footing | None) -> Work[list[Edit]]:
        yield 1.0
        return moved_keys(problem.prepared.raw, cleaned)

    return replace(_capture_method(settings, fit_take), keeps_key_times=True)


def _editable(settings: EditableSettings) -> Method:
    method = _capture_method(settings, partial(make_editable, settings=settings))
    return replace(method, whole_poses=settings.key_times == "POSE", keep_extremes=True)


def _spline_method(fitter: SplineFitter, degree: int, closed: bool, key_slopes: bool = False) -> Method:
    def fit(request: FitRequest) -> Work[Edits]:
        takes = [problem.prepared for problem in request.problems]
        return fit_each_property(takes, fitter, degree, closed, request.notes)

    return Method(
        fit, for_capture=False, metrics=spline_metrics, rigs=True, close_loops=closed, key_slopes=key_slopes
    )


def _bspline(settings: BSplineSettings) -> Method:
    return _spline_method(
        partial(fit_bspline_to, settings=settings), settings.degree, settings.knots == "PERIODIC"
    )


def _interpolate(settings: InterpolateSettings) -> Method:
    fitter = partial(interpolate_stretch, settings=settings)
    return _spline_method(fitter, settings.degree, settings.ends == "CLOSED", key_slopes=True)


METHODS: dict[type[Settings], Callable[[Any], Method]] = {
    SimplifySettings: _simplify,
    CleanSettings: _clean,
    EditableSettings: _editable,
    BSplineSettings: _bspline,
    InterpolateSettings: _interpolate,
}


def method_for(settings: Settings) -> Method:
    return next(METHODS[kind] for kind in type(settings).__mro__ if kind in METHODS)(settings)
