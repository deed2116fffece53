"""Find the curves of a file's clip that changed most, for the plot."""

from typing import Any

import numpy as np

from ..core.take import LOCATION, Edit, is_euler
from .clips import FileClip

MOST_CURVES = 4
# Empirical, in local units: the smallest range that a change in location is compared with.
LEAST_LOCATION_RANGE = 0.01


def changed_curves(clip: FileClip, edits: list[Edit]) -> list[dict[str, Any]]:
    """The fields of a `plot.PlottedCurve` for each, except its file."""
    take = clip.take
    assert take is not None
    after = clip.play(take.times, source=False)
    ranges: dict[str, float] = {}
    for prop in take.properties:
        least = LEAST_LOCATION_RANGE if prop.kind == LOCATION else 1.0
        ranges[prop.kind] = max(ranges.get(prop.kind, least), np.ptp(take.values[prop.keyed], axis=1).max())

    def change(edit: Edit) -> float:
        return float(
            np.abs(after[edit.row] - take.values[edit.row]).max() / ranges[take.property_of[edit.row].kind]
        )

    curves = []
    for edit in filter(change, sorted(edits, key=change, reverse=True)[:MOST_CURVES]):
        prop = take.property_of[edit.row]
        factor, unit = (np.degrees(1), "degrees") if is_euler(prop.kind) else (1, "")
        path = f"{prop.place.path}[{prop.rows.tolist().index(edit.row)}]"
        curves.append(
            {
                "name": " / ".join([clip.name, prop.place.bone or prop.place.owner, path]),
                "unit": "local units" if prop.kind == LOCATION else unit,
                "change": change(edit),
                "frames": take.times.tolist(),
                "before": (take.values[edit.row] * factor).tolist(),
                "after": (after[edit.row] * factor).tolist(),
                "keys": edit.keys.times.tolist(),
            }
        )
    return curves
