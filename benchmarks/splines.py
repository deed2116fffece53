"""Measure the splines against SciPy and FITPACK: python tools/dev.py run benchmarks/splines.py

The exit status is 1 if a ratio misses its limit.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy
from scipy.interpolate import CubicSpline, make_lsq_spline, splev, splrep

from keyspline.core.splines.bspline import fit_bspline
from keyspline.core.splines.natural import natural_spline

Job = Callable[[], object]

SMALL, LARGE = 100_000, 1_000_000
GROWTH_LIMIT, SCIPY_LIMIT = 13, 1.2
REPEATS = 5
# SciPy's time grows with samples times control points, so it is hardest to match with few of them.
CONTROL_POINTS = 30
MOCAP_FRAMES, MOCAP_CHANNEL_STEP = 500, 12


def best_seconds(*jobs: Job, repeats: int = REPEATS) -> np.ndarray:
    """The best time of each job. They take turns, so that all meet the same caches and the same load."""
    seconds = np.empty((repeats, len(jobs)))
    for repeat, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jobs[index]()
        seconds[repeat, index] = time.perf_counter() - start
    return seconds.min(axis=0)


def peak_bytes(job: Job) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling_jobs(count: int) -> dict[str, tuple[Job, Job | None]]:
    """Each case on `count` unevenly spaced samples, with its SciPy counterpart if there is one."""
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.5, 1.5, count))
    values, slopes = random.normal(size=(2, count))
    values[-1], slopes[-1] = values[0], slopes[0]
    knots = np.pad(np.linspace(times[0], times[-1], CONTROL_POINTS - 2), 3, mode="edge")
    natural, cubic = partial(natural_spline, times, values), partial(CubicSpline, times, values)
    fit = partial(fit_bspline, times, values, control_points=CONTROL_POINTS)
    return {
        "Cubic, free": (natural, partial(cubic, bc_type="natural")),
        "Cubic, clamped": (
            partial(natural, ends="clamped", end_derivatives=(0, 0)),
            partial(cubic, bc_type="clamped"),
        ),
        "Cubic, closed": (partial(natural, ends="closed"), partial(cubic, bc_type="periodic")),
        "Quintic, closed": (partial(natural, derivatives=[slopes], ends="closed"), None),
        "B-spline, uniform": (fit, partial(make_lsq_spline, times, values, knots)),
        "B-spline, periodic": (partial(fit, knots="periodic"), None),
    }


def report_scaling() -> bool:
    print(f"\n| {LARGE:,} samples | ms | Time over {SMALL:,} | Memory over {SMALL:,} | Time over SciPy |")
    print("|---|---|---|---|---|")
    small_jobs, met = scaling_jobs(SMALL), True
    for name, (large, counterpart) in scaling_jobs(LARGE).items():
        small = small_jobs[name][0]
        seconds = best_seconds(small, large, *([counterpart] if counterpart else []))
        growth, memory = seconds[1] / seconds[0], peak_bytes(large) / peak_bytes(small)
        met &= max(growth, memory) <= GROWTH_LIMIT and seconds[1] <= SCIPY_LIMIT * seconds[-1]
        against = f"{seconds[1] / seconds[2]:.2f}" if counterpart else "-"
        print(f"| {name} | {1000 * seconds[1]:.0f} | {growth:.1f} | {memory:.1f} | {against} |")
    return met


def fitpack_ratios(values: np.ndarray) -> Iterator[list[float]]:
    """At three sizes, adaptive RMS and largest error over FITPACK's, then over a refit on its knots."""
    times = np.arange(float(len(values)))
    for uniform_count in (15, 30, 60):
        target = fit_bspline(times, values, control_points=uniform_count).rms_error ** 2 * len(times)
        theirs = splrep(times, values, s=target / 2)
        fit = fit_bspline(times, values, control_points=len(theirs[0]) - 4, knots="adaptive")
        ratios = []
        for curve in (splev(times, theirs), make_lsq_spline(times, values, theirs[0])(times)):
            errors = np.abs(curve - values)
            ratios += [fit.rms_error / np.sqrt(np.mean(errors**2)), fit.max_error / errors.max()]
        yield ratios


def mocap_curves(folder: Path) -> Iterator[np.ndarray]:
    for path in sorted(folder.glob("*.bvh")):
        channels = np.loadtxt(path.read_text().split("Frame Time:")[1].splitlines()[1 : MOCAP_FRAMES + 1])
        yield from channels[:, channels[1:].std(axis=0) > 0.01].T[::MOCAP_CHANNEL_STEP]


def report_fitpack(mocap: Path) -> bool:
    times = np.linspace(0, 1, 500)
    offsets = (times - 0.37) / 0.01
    peaks = [np.sin(5 * times) + peak for peak in (np.exp(-np.abs(offsets)), 1 / (1 + offsets**2))]
    print("\nAdaptive error over FITPACK's: median / worst (share of fits below 1)\n")
    print("| Data | Fits | RMS | Largest | RMS, refitted | Largest, refitted |\n|---|---|---|---|---|---|")
    met = True
    for name, curves in (("Sharp peaks", peaks), ("Mocap", list(mocap_curves(mocap)))):
        if not curves:
            print(f"{name} is not measured: there are no BVH files in {mocap}")
            continue
        ratios = np.array([row for curve in curves for row in fitpack_ratios(curve)]).T
        cells = [f"{np.median(row):.2f} / {row.max():.2f} ({np.mean(row < 1):.0%})" for row in ratios]
        print(f"| {name} | {ratios.shape[1]} | {' | '.join(cells)} |")
        met &= ratios[0].max() < 1
    return met


def report_adaptive_time() -> None:
    print("\n| Adaptive, 3D random walk: samples | Control points | ms |\n|---|---|---|")
    for count, points in ((500, 30), (1000, 100), (5000, 500)):
        values = np.random.default_rng(0).normal(size=(count, 3)).cumsum(axis=0)
        job = partial(fit_bspline, np.arange(count), values, control_points=points, knots="adaptive")
        print(f"| {count:,} | {points} | {1000 * best_seconds(job, repeats=3)[0]:.0f} |")


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure the splines against SciPy and FITPACK.")
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data" / "mocap"
    parser.add_argument("--mocap", type=Path, default=beside_checkout, help="a folder of BVH files")
    mocap = parser.parse_args().mocap
    print(f"Python {sys.version.split()[0]}, NumPy {np.__version__}, SciPy {scipy.__version__}")
    met = report_scaling() & report_fitpack(mocap)
    report_adaptive_time()
    print("\nAll limits are met." if met else "\nA limit is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
