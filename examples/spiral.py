"""Fit a 3D spiral of 1,000 samples and plot the errors: python tools/dev.py run examples/spiral.py"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from keyspline.core.splines.bspline import fit_bspline

SAMPLES, TURNS = 1000, 5
COUNTS = (10, 14, 20, 25, 30, 45, 70, 100, 150, 220, 330, 500)
DEGREES = (1, 2, 3, 4, 5)
SHOWN_COUNT = 25


def spiral(times: np.ndarray) -> np.ndarray:
    angles, radii = 2 * np.pi * TURNS * times, 1 - 0.6 * times
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 2 * times])


def plot(times: np.ndarray, points: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    fit = fit_bspline(times, points, control_points=SHOWN_COUNT)
    shape = figure.add_subplot(1, 2, 1, projection="3d", title=f"Degree 3, {SHOWN_COUNT} control points")
    shape.plot(*points.T, color="0.75", linewidth=4, label=f"{SAMPLES:,} samples")
    shape.plot(*fit(times).T, color="C2", label="Fit")
    shape.plot(*fit.control_points.T, "o:", color="0.2", markersize=3, linewidth=0.6, label="Control points")
    shape.locator_params(nbins=4)
    shape.legend(loc="upper left")

    errors = figure.add_subplot(1, 2, 2, xlabel="Control points", ylabel="RMS error")
    errors.set_title("Error by control count and degree")
    for degree in DEGREES:
        rms = [fit_bspline(times, points, control_points=count, degree=degree).rms_error for count in COUNTS]
        errors.loglog(COUNTS, rms, "o-", markersize=3, label=f"Degree {degree}")
    ticks = (10, 20, 50, 100, 200, 500)
    errors.set_xticks(ticks, map(str, ticks))
    errors.grid(alpha=0.3)
    errors.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit a 3D spiral and plot the errors.")
    parser.add_argument("-o", "--output", type=Path, default=Path("output/spiral.png"), help="the picture")
    output = parser.parse_args().output
    times = np.linspace(0, 1, SAMPLES)
    points = spiral(times)

    print("Control points   Mean error    RMS error    Max error")
    for count in reversed(COUNTS):
        fit = fit_bspline(times, points, control_points=count)
        print(f"{count:14} {fit.mean_error:12.2e} {fit.rms_error:12.2e} {fit.max_error:12.2e}")
    output.parent.mkdir(parents=True, exist_ok=True)
    plot(times, points).savefig(output, dpi=100)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
