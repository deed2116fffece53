"""Fit a spline of the user's choosing to each property, and bake it."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from ..checks import InputError
from ..keys import flat_keys
from ..prepare import Bundle, Prepared, bundles_of, ends_negated
from ..progress import Work
from ..settings import BSplineSettings, InterpolateSettings
from ..splines.bspline import OscillationWarning, fit_samples
from ..take import Edit, Place
from .baking import Baked, Spline, bake, bake_tolerance, normalised
from .interpolation import Stretch, interpolate_stretch


@dataclass
class SplineResult:
    edits: list[list[Edit]] = field(default_factory=list)  # for each take
    bake_error: float = 0.0
    notes: list[tuple[str, Place]] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)


def closes_loops(settings: BSplineSettings | InterpolateSettings) -> bool:
    return (
        settings.knots == "PERIODIC" if isinstance(settings, BSplineSettings) else settings.ends == "CLOSED"
    )


def fit_chosen_spline(
    takes: list[Prepared], settings: BSplineSettings | InterpolateSettings
) -> Work[SplineResult]:
    result = SplineResult()
    for number, prepared in enumerate(takes):
        edits = []
        for bundle in bundles_of(prepared.take, "PROPERTY"):
            stretch = _stretch(prepared, bundle, closes_loops(settings))
            place = next(prop.place for prop in prepared.take.properties if bundle.rows[0] in prop.rows)
            try:
                if isinstance(settings, InterpolateSettings):
                    baked = interpolate_stretch(stretch, settings)
                else:
                    count = min(settings.control_points, max(len(stretch.times) // 2, settings.degree + 1))
                    baked = _fit_bspline(stretch, count, settings)
                    if count < settings.control_points:
                        result.notes.append(
                            (f"control points clamped to {count} for {len(stretch.times)} samples", place)
                        )
            except InputError as error:
                result.notes.append((f"left alone ({error})", place))
                result.refusals.append(str(error))
                continue
            result.bake_error = max(result.bake_error, baked.error)
            pairs = enumerate(zip(bundle.rows, bundle.runs, strict=True))
            edits += [Edit(int(row), run, baked.keys.component(index)) for index, (row, run) in pairs]
        result.edits.append(edits)
        yield (number + 1) / len(takes)
    return result


def _stretch(prepared: Prepared, bundle: Bundle, closed: bool) -> Stretch:
    take, run = prepared.take, bundle.runs[0]
    values = take.values[np.ix_(bundle.rows, bundle.samples)].astype(np.float64)
    is_quaternion = any(
        np.array_equal(prop.keyed, bundle.rows) and not prop.defaults[prop.rows < 0].any()
        for prop in prepared.unit
    )
    # Handles tell nothing about values that were respelled or blended.
    changed = {int(row) for prop in prepared.respelled for row in prop.keyed} | set(prepared.gaps)
    slopes = [
        np.full(len(run.keys), np.nan) if each.key_slopes is None or row in changed else each.key_slopes
        for row, each in zip(bundle.rows, bundle.runs, strict=True)
    ]
    seam = (-1 if is_quaternion and ends_negated(values) else 1) if closed and bundle.whole else 0
    keys = np.searchsorted(bundle.samples, run.keys)
    return Stretch(
        take.times[bundle.samples], values.T, keys, np.array(slopes).T, bundle.whole, is_quaternion, seam
    )


def _fit_bspline(stretch: Stretch, count: int, settings: BSplineSettings) -> Baked:
    if not np.ptp(stretch.values, axis=0).any():
        return Baked(flat_keys(stretch.times[[0, -1]], stretch.values[0]), 0.0)
    times, degree = stretch.times, settings.degree
    frames = np.arange(np.ceil(times[0]), times[-1])
    inner_knots = count - 1 if stretch.seam else count - degree - 1
    # Where keys are closer than frames, there may be too few frames for the knots.
    allowed = frames if ((frames > times[0]).sum() >= inner_knots) else times
    knots = "periodic" if stretch.seam else "adaptive" if settings.knots == "ADAPTIVE" else "uniform"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OscillationWarning)
        fit = fit_samples(
            times,
            stretch.without_travel(),
            count,
            degree,
            knots,
            settings.pin_ends or not stretch.whole,
            allowed if settings.snap_to_frames and inner_knots else None,
            loop_sign=stretch.seam or 1,
        )
    spline: Spline = stretch.with_travel(fit)
    exact = degree <= 3 and not stretch.is_quaternion
    tolerance = np.inf if exact else bake_tolerance(stretch.values, stretch.is_quaternion)
    return bake(normalised(spline) if stretch.is_quaternion else spline, fit.breaks, tolerance)
