"""Fit a spline of the user's choosing to each property, and bake it."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..checks import CannotRun, InputError
from ..keys import flat_keys
from ..preprocess.groups import ChannelGroup, channel_groups
from ..preprocess.reference import PreparedTake, ends_negated
from ..preprocess.wraps import cut_at_jumps
from ..progress import Work
from ..report import Notes
from ..settings import BSplineSettings
from ..take import Edits
from .baking import Baked, Spline, bake, bake_tolerance, normalised
from .bspline import OscillationWarning, fit_samples
from .interpolation import Stretch

SplineFitter = Callable[[Stretch], Baked]


def fit_each_property(
    takes: list[PreparedTake], fitter: SplineFitter, degree: int, closed: bool, notes: Notes
) -> Work[Edits]:
    """A property that cannot be fitted is left alone and noted. Raises CannotRun if none can be."""
    edits: Edits = [[] for _ in takes]
    refusals, bake_error = [], 0.0
    for number, prepared in enumerate(takes):
        groups = channel_groups(cut_at_jumps(prepared.take), "PROPERTY")
        for done, group in enumerate(groups):
            yield (number + done / len(groups)) / len(takes)
            place = str(prepared.take.property_of[int(group.rows[0])].place)
            try:
                baked = fitter(_stretch(prepared, group, closed))
            except InputError as error:
                notes.add(f"left alone ({error})", place)
                refusals.append(error)
                continue
            if baked.note:
                notes.add(baked.note, place)
            bake_error = max(bake_error, baked.error)
            edits[number] += group.edits(baked.keys)
        yield (number + 1) / len(takes)
    if refusals and not any(edits):
        raise CannotRun(f"No curve can be fitted: {refusals[0]}")
    if degree > 3:
        notes.add(f"the keys follow the spline of degree {degree} within {bake_error:.2g}")
    return edits


def fit_bspline_to(stretch: Stretch, settings: BSplineSettings) -> Baked:
    count = min(settings.control_points, max(len(stretch.times) // 2, settings.degree + 1))
    baked = _fit_bspline(stretch, count, settings)
    if count == settings.control_points:
        return baked
    return replace(baked, note=f"control points clamped to {count} for {len(stretch.times)} samples")


def _stretch(prepared: PreparedTake, group: ChannelGroup, closed: bool) -> Stretch:
    take, key_range = prepared.take, group.ranges[0]
    values = take.values[np.ix_(group.rows, group.samples)].astype(np.float64)
    is_quaternion = any(
        np.array_equal(prop.keyed, group.rows) and not prop.defaults[prop.rows < 0].any()
        for prop in prepared.unit
    )
    # The old handles do not apply to values that were renotated, or shifted to close a loop.
    changed = {int(row) for prop in prepared.renotated for row in prop.keyed} | set(prepared.gaps)
    slopes = [
        np.full(len(key_range.keys), np.nan) if part.key_slopes is None or row in changed else part.key_slopes
        for row, part in zip(group.rows, group.ranges, strict=True)
    ]
    seam = (-1 if is_quaternion and ends_negated(values) else 1) if closed and group.whole else 0
    keys = np.searchsorted(group.samples, key_range.keys)
    return Stretch(
        take.times[group.samples], values.T, keys, np.array(slopes).T, group.whole, is_quaternion, seam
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
