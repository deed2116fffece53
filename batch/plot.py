"""A picture of the curves that changed most, before and after."""

from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..formats.safety import writing
from .options import REPORT_FORMAT, UsageError

CURVES_SHOWN = 4
# Where each file type keeps the name of the program, by which a later run knows its own picture.
_CREATOR_FIELDS = {".png": "Software", ".svg": "Creator"}


def check(path: Path) -> None:
    if path.suffix.lower() not in _CREATOR_FIELDS:
        raise UsageError(f"the plot must be a .png or .svg file, not {path}")
    if find_spec("matplotlib") is None:
        raise UsageError('a plot needs Matplotlib: pip install ".[plot]"')


def draw(curves: list[dict[str, Any]], path: Path) -> None:
    """The curves are those of `reducing.most_changed`, each with its "file"."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 0.5 + 2.2 * len(curves)), layout="constrained")
    rows = figure.subplots(len(curves), 2, squeeze=False, width_ratios=[3, 1])
    for (values, differences), fields in zip(rows, curves, strict=True):
        curve = SimpleNamespace(**fields)
        values.plot(curve.frames, curve.before, color="0.72", linewidth=3.5, label="before")
        values.plot(curve.frames, curve.after, color="tab:blue", linewidth=1, label="after")
        heights = np.interp(curve.keys, curve.frames, curve.after)
        values.plot(curve.keys, heights, "o", color="tab:orange", markersize=3.5, label="keys")
        title = f"{Path(curve.file).name}: {curve.name}, keys: {len(curve.keys):,}"
        values.set_title(title, loc="left", fontsize=10, parse_math=False)
        values.set_ylabel(curve.unit)
        difference = np.subtract(curve.after, curve.before)
        differences.plot(curve.frames, difference, color="tab:red", linewidth=0.8)
        differences.set_title(f"difference, at most {np.abs(difference).max():.3g} {curve.unit}", fontsize=10)
    for axes in rows[-1]:
        axes.set_xlabel("frame")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    with writing(path) as draft:
        figure.savefig(draft, dpi=110, metadata={_CREATOR_FIELDS[path.suffix.lower()]: REPORT_FORMAT})
