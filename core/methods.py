"""The table of methods: what each kind of settings asks of reading, preprocessing, fitting and writing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .metrics.base import Metric
from .metrics.selection import SizeOf, bounding_metrics, plain_metrics
from .progress import Work
from .report import Notes
from .settings import BSplineSettings, InterpolateSettings, Settings, SimplifySettings
from .skeleton.playback import Rig
from .solver.bounded import simplify_within
from .solver.budget import KeyCounts, simplify_to_budget
from .solver.problem import Problem
from .splines.chosen_spline import SplineFitter, fit_bspline_to, fit_each_property
from .splines.interpolation import interpolate_stretch
from .take import Edits, Take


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
    # Reading
    rigs: str = "NONE"  # what is read with its skeleton: "NONE", "ARMATURES" or "ALL" objects
    whole_poses: bool = False  # an action's other curves are one take, instead of one for each property
    keep_extremes: bool = False
    keep_markers: bool = False
    key_slopes: bool = False
    # Preprocessing
    continuous_rotations: bool = True
    close_loops: bool = False
    # Writing
    free_handles: bool = False


def _simplify(settings: SimplifySettings) -> Method:
    def fit(request: FitRequest) -> Work[Edits]:
        if settings.target == "ERROR":
            simplified = yield from simplify_within(request.problems, settings, request.scale)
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
        rigs={"AUTO": "ARMATURES", "WORLD": "ALL"}.get(settings.measure, "NONE"),
        whole_poses=settings.key_times == "POSE",
        keep_extremes=settings.keep_extremes,
        keep_markers=settings.keep_markers,
        continuous_rotations=settings.measure != "CURVE",
        close_loops=settings.cyclic == "ON",
        free_handles=settings.handles == "FREE",
    )


def _spline_method(fitter: SplineFitter, degree: int, closed: bool, key_slopes: bool = False) -> Method:
    def fit(request: FitRequest) -> Work[Edits]:
        takes = [problem.prepared for problem in request.problems]
        return fit_each_property(takes, fitter, degree, closed, request.notes)

    return Method(fit, close_loops=closed, key_slopes=key_slopes)


def _bspline(settings: BSplineSettings) -> Method:
    return _spline_method(
        partial(fit_bspline_to, settings=settings), settings.degree, settings.knots == "PERIODIC"
    )


def _interpolate(settings: InterpolateSettings) -> Method:
    fitter = partial(interpolate_stretch, settings=settings)
    return _spline_method(fitter, settings.degree, settings.ends == "CLOSED", key_slopes=True)


METHODS: dict[type[Settings], Callable[[Any], Method]] = {
    SimplifySettings: _simplify,
    BSplineSettings: _bspline,
    InterpolateSettings: _interpolate,
}


def method_for(settings: Settings) -> Method:
    return next(METHODS[kind] for kind in type(settings).__mro__ if kind in METHODS)(settings)
