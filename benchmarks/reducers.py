"""Keys against true error, with time and memory, for KeySpline and other reducers.

python tools/dev.py benchmark [TAKE_OR_FOLDER ...] [--margins 0.001 0.003 0.01] [--plot FILE]
"""

import argparse
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import rivals
from common import (
    add_takes_argument,
    count_keys,
    decimate,
    geometric_mean,
    load,
    print_table,
    registered_with,
    simplify,
    timed,
)

from support import scenes, takes

DECIMATE, FLOOR = "Blender's Decimate", "Floor"
RIVALS = {
    "Douglas-Peucker, straight lines": rivals.douglas_peucker,
    "Uniform least squares": rivals.uniform_least_squares,
    "SciPy's smoothing spline": rivals.smoothing_spline,
}
VARIANTS = (("SMOOTH", "FAST"), ("SMOOTH", "BEST"), ("FREE", "BEST"))
SKIN_DISTANCE = 0.03


@dataclass(frozen=True)
class Row:
    take: str
    margin: float
    method: str
    keys: int
    curve_error: float = np.nan
    world_error: float = np.nan
    seconds: float = np.nan
    megabytes: float = np.nan


def peak_megabytes(function: Callable[[], object]) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(path: Path, margin: float, with_memory: bool) -> Iterator[Row]:
    rig = load(path)
    frames = takes.frames_of(scenes.curves_of(rig))
    values, points = (
        scenes.sample(scenes.curves_of(rig), frames),
        scenes.rig_points(rig, frames, SKIN_DISTANCE),
    )

    def in_blender(method: str, reduce: Callable[[], float], traced: bool) -> Row:
        megabytes = peak_megabytes(reduce) if traced and load(path) else np.nan
        rig = load(path)
        seconds = reduce()
        curve_error = np.abs(scenes.sample(scenes.curves_of(rig), frames) - values).max()
        world_error = scenes.distances(scenes.rig_points(rig, frames, SKIN_DISTANCE), points).max()
        return Row(path.stem, margin, method, count_keys(rig), curve_error, world_error, seconds, megabytes)

    peer = in_blender(DECIMATE, partial(decimate, margin), traced=False)
    yield peer
    common = {"key_times": "CURVE", "hold_contacts": False, "skin_distance": SKIN_DISTANCE, "max_angle": 1.0}
    for kind in ("CURVE", "WORLD"):
        for handles, effort in VARIANTS:
            settings = {"measure": kind, "handles": handles, "effort": effort, **common}
            reduce = partial(simplify, max_error=margin, max_distance=peer.world_error, **settings)
            yield in_blender(f"KeySpline {kind} {handles} {effort}", reduce, with_memory)
    for name, rival in RIVALS.items():
        found: list[rivals.Reduced] = []
        each_curve = partial(map, partial(rival, frames, error=margin), values)
        seconds = timed(partial(found.extend, each_curve()))
        error = np.abs(np.array([result for _, result in found]) - values).max()
        megabytes = peak_megabytes(partial(list, each_curve())) if with_memory else np.nan
        yield Row(path.stem, margin, name, sum(keys for keys, _ in found), error, np.nan, seconds, megabytes)
    yield Row(path.stem, margin, FLOOR, rivals.floor(values, margin), margin)


def with_defaults(path: Path, margin: float, fps: int, effort: str) -> tuple[float, float, float]:
    """Keys, speed and the furthest that a point moves, each against Decimate. Only the distance is set."""
    rig = load(path, fps)
    frames = takes.frames_of(scenes.curves_of(rig))
    points = scenes.rig_points(rig, frames, SKIN_DISTANCE)
    peer_seconds, peer_keys = decimate(margin), count_keys(rig)
    distance = float(scenes.distances(scenes.rig_points(rig, frames, SKIN_DISTANCE), points).max())
    rig = load(path, fps)
    seconds = simplify(max_distance=distance, skin_distance=SKIN_DISTANCE, effort=effort)
    moved = scenes.distances(scenes.rig_points(rig, frames, SKIN_DISTANCE), points).max()
    return count_keys(rig) / peer_keys, peer_seconds / seconds, moved / distance


def print_defaults(paths: list[Path], margins: list[float]) -> None:
    def line(fps: int, effort: str) -> list[str]:
        found = [with_defaults(path, margin, fps, effort) for path in paths for margin in margins]
        keys, speeds, errors = zip(*found, strict=True)
        figures = f"{geometric_mean(keys):.2f}", f"{geometric_mean(speeds):.1f}x", f"{max(errors):.2f}"
        return [f"{effort}, {fps} fps", *figures]

    lines = (line(fps, effort) for effort in ("FAST", "BEST") for fps in (120, 30))
    print_table(["Default settings", "Keys", "Speed", "World error"], lines)


def print_summary(rows: list[Row]) -> None:
    peers = {(row.take, row.margin): row for row in rows if row.method == DECIMATE}
    methods = list(dict.fromkeys(row.method for row in rows))

    def relative(field: str, method: str, take: str | None = None) -> list[float]:
        chosen = [row for row in rows if row.method == method and take in (None, row.take)]
        return [getattr(row, field) / getattr(peers[row.take, row.margin], field) for row in chosen]

    def line(method: str) -> list[str]:
        chosen = [row for row in rows if row.method == method]
        figures = (
            (geometric_mean(relative("keys", method)), "{:.2f}"),
            (
                max(row.curve_error / row.margin for row in chosen) if "WORLD" not in method else np.nan,
                "{:.2f}",
            ),
            (max(relative("world_error", method)), "{:.2f}"),
            (1 / geometric_mean(relative("seconds", method)), "{:.1f}x"),
            (np.fmax.reduce([row.megabytes for row in chosen]), "{:.0f}"),
        )
        return [method, *("-" if np.isnan(value) else form.format(value) for value, form in figures)]

    print_table(["Method", "Keys", "Curve error", "World error", "Speed", "Peak MB"], map(line, methods))
    fast = [method for method in methods if method.endswith("FAST")]
    lines = (
        [take, *(f"{geometric_mean(relative('keys', method, take)):.2f}" for method in [*fast, FLOOR])]
        for take in dict.fromkeys(row.take for row in rows)
    )
    print_table(["Take", "CURVE", "WORLD", "Floor for CURVE"], lines)


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5), layout="constrained")
    panels = (("curve_error", "largest error of a curve"), ("world_error", "furthest that a point moves"))
    methods = list(dict.fromkeys(row.method for row in rows))
    for axes, (field, label) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        for number, method in enumerate(methods):
            if method == DECIMATE or ("WORLD" in method) == (field == "world_error"):
                margins = sorted({row.margin for row in rows})
                groups = [
                    [row for row in rows if (row.method, row.margin) == (method, margin)]
                    for margin in margins
                ]
                errors, keys = (
                    [geometric_mean(getattr(row, name) for row in chosen) for chosen in groups]
                    for name in (field, "keys")
                )
                style = {DECIMATE: "k-s", FLOOR: "k:"}.get(
                    method, f"C{number - 1}{'-o' if 'KeySpline' in method else '--.'}"
                )
                axes.loglog(errors, keys, style, label=method)
        axes.set(xlabel=label, ylabel="keys")
        axes.grid(which="both", alpha=0.2)
        axes.legend(fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nSaved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    parser.add_argument("--margins", nargs="+", type=float, default=[0.001, 0.003, 0.01])
    parser.add_argument("--plot", type=Path, default=Path("output/reducers.png"))
    options = parser.parse_args()
    rows: list[Row] = []
    with registered_with(options.takes) as paths:
        print_defaults(paths, options.margins)
        for path in paths:
            for margin in options.margins:
                print(f"{path.name} at {margin}", flush=True)
                # Tracing memory is slow, so it is done once.
                rows += measure(path, margin, with_memory=not rows)
    print_summary(rows)
    plot(rows, options.plot)


if __name__ == "__main__":
    main()
