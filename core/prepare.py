"""Make a take fit to be fitted: continuous rotations, closed loops, and curves bundled by key times."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from .rotations import TURN, continuous
from .take import ABSENT, LOCATION, Property, Run, Take

# Changes below this are float32 rounding, in values of about one.
ROUNDING = 1e-5
# A location that ends further from its start than this share of its range travels.
TRAVEL_SHARE = 0.5
# Blender merges keys that are closer than 0.01 frames.
CLOSEST_KEYS = 0.011


@dataclass(frozen=True, eq=False)
class Prepared:
    take: Take  # with the values that the new keys should follow
    respelled: tuple[Property, ...]  # rotations whose values changed, while their orientations did not
    unit: tuple[Property, ...]  # quaternions whose keys can be of unit length
    gaps: dict[int, float]  # by row: what was spread over the cycle to close it


@dataclass(frozen=True, eq=False)
class Bundle:
    """Runs of several curves that get the same key times."""

    rows: np.ndarray
    runs: tuple[Run, ...]
    samples: np.ndarray

    @property
    def whole(self) -> bool:
        return self.runs[0].whole


def prepare(take: Take, *, mend_rotations: bool, close_loops: bool) -> Prepared:
    values = take.values
    respelled, unit = [], []
    for rotation in (each for each in take.properties if each.is_rotation and mend_rotations):
        mended = _continuous_values(take, rotation)
        if mended is not None and rotation.kind == "QUATERNION":
            unit.append(rotation)
        if mended is not None and np.abs(mended - values[rotation.keyed]).max() > ROUNDING:
            values = take.values.copy() if values is take.values else values
            values[rotation.keyed] = mended
            respelled.append(rotation)
    gaps: dict[int, float] = {}
    if close_loops:
        values = values.copy()
        for each in take.properties:
            gaps |= _close_loop(take, each, values, each in unit)
    return Prepared(replace(take, values=values), tuple(respelled), tuple(unit), gaps)


def _signature(run: Run) -> Hashable:
    """Equal for runs that have the same keys."""
    return run.whole, hash(run.keys.tobytes())


def _continuous_values(take: Take, rotation: Property) -> np.ndarray | None:
    """The keyed components, made continuous, or None if that would change what must stay."""
    editable = [row for row in rotation.keyed if take.curves[row].runs]
    layouts = {tuple(map(_signature, take.curves[row].runs)) for row in editable}
    if len(layouts) != 1 or any(take.curves[row].added is not None for row in rotation.keyed):
        return None
    source = rotation.gather(take.values)
    result = source.copy()
    fixed = ~np.isin(rotation.rows, editable)
    for run in take.curves[editable[0]].runs:
        inside = slice(run.samples[0], run.samples[-1] + 1)
        is_key = np.zeros(len(take.times), bool)
        is_key[run.keys] = True
        mended = continuous(rotation.kind, source[:, inside], is_key[inside][1:] & is_key[inside][:-1])
        # Where only the sign changes, or nothing, every digit stays.
        signed = np.copysign(source[:, inside], mended)
        mended = np.where((np.abs(mended - signed) <= ROUNDING).all(axis=0), signed, mended)
        changed = np.abs(mended - source[:, inside]) > ROUNDING
        ends_changed = changed[:, [0, -1]].any()
        if changed[fixed].any() or (ends_changed and (not run.whole or _depends_on_ends(take, editable))):
            return None
        result[:, inside] = mended
        if ends_changed:
            for component in np.flatnonzero(~fixed):
                _extend(take, rotation.rows[component], result[component])
    return result[rotation.rows != ABSENT]


def _depends_on_ends(take: Take, rows: list[int]) -> bool:
    """Whether other end values would play differently beyond the keys."""
    curves = [take.curves[row] for row in rows]
    return any(
        curve.cycle == "REPEAT_OFFSET" or np.nan_to_num(curve.runs[0].end_slopes).any() for curve in curves
    )


def _extend(take: Take, row: int, values: np.ndarray) -> None:
    """Make a changed curve play on beyond its keys, in place."""
    first, last = take.curves[row].runs[0].samples[[0, -1]]
    values[:] = np.interp(take.echo(row, first, last), take.times, values)


def ends_negated(values: np.ndarray) -> bool:
    """Whether a quaternion (4, samples) ends nearer to minus its start, as after a full turn."""
    return bool(values[:, 0] @ values[:, -1] < 0)


def _close_loop(take: Take, prop: Property, values: np.ndarray, unit: bool) -> dict[int, float]:
    """Spread the gap between each curve's ends over the curve, in place. Travel and whole turns stay."""
    gaps = {}
    for component, row in enumerate(prop.rows):
        curve = take.curves[row]
        if (
            row == ABSENT
            or not curve.runs
            or not curve.runs[0].whole
            or curve.cycle in ("REPEAT_OFFSET", "MIRROR")
        ):
            continue
        first, last = curve.runs[0].samples[[0, -1]]
        negated = prop.kind == "QUATERNION" and ends_negated(prop.gather(values[:, [first, last]]))
        end = -values[row, first] if negated else values[row, first]
        gap = float(values[row, last]) - float(end)
        is_angle = (
            prop.is_rotation and prop.kind != "QUATERNION" and (prop.kind != "AXIS_ANGLE" or component == 0)
        )
        turns = TURN * round(gap / TURN) if is_angle else 0.0
        travels = prop.kind == LOCATION and abs(gap) > TRAVEL_SHARE * np.ptp(values[row, first : last + 1])
        if gap != turns and not travels:
            values[row] -= np.interp(take.times, take.times[[first, last]], [0, gap - turns])
            values[row, last] = end + turns
            _extend(take, row, values[row])
            gaps[int(row)] = gap - turns
    if unit and gaps:
        values[prop.keyed] /= np.linalg.norm(prop.gather(values), axis=0)
    return gaps


def bundles_of(take: Take, key_times: str) -> list[Bundle]:
    """Under "PROPERTY", only components that have the same keys now go on sharing them."""
    groups: dict[Hashable, list[tuple[int, Run]]] = defaultdict(list)
    for number, prop in enumerate(take.properties):
        for row in prop.keyed:
            curve = take.curves[row]
            for run in curve.runs:
                if key_times != "POSE":
                    label: Hashable = (row if key_times == "CURVE" else number, _signature(run))
                elif run.whole and not curve.cycle:
                    label = "whole"
                else:
                    label = (
                        run.whole,
                        run.samples[0],
                        run.samples[-1],
                        curve.cycle and (curve.cycle, curve.extent),
                    )
                groups[label].append((int(row), run))
    return [_bundle(take, members) for members in groups.values()]


def _bundle(take: Take, members: list[tuple[int, Run]]) -> Bundle:
    rows, runs = zip(*members, strict=True)
    samples = runs[0].samples
    if len(set(map(_signature, runs))) > 1:
        samples = np.unique(np.concatenate([run.samples for run in runs]))
        between = np.arange(samples[0], samples[-1])
        samples = spaced_out(take.times, samples, between[take.times[between] % 1 == 0])
    return Bundle(np.array(rows), runs, samples)


def spaced_out(times: np.ndarray, keys: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """The samples `keys`, and those of `frames` that are far enough from them to hold a key too."""
    after = np.searchsorted(times[keys], times[frames]).clip(1, len(keys) - 1)
    distance = np.minimum(
        np.abs(times[keys[after]] - times[frames]), np.abs(times[frames] - times[keys[after - 1]])
    )
    return np.union1d(keys, frames[distance > CLOSEST_KEYS])
