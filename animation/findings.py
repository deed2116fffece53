"""What the last check found in the scene, and how the report tells of it."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.report import Error, Notes
from .promises import Promise
from .scene_takes import SceneTake

# Why the bound does not apply to a finding.
BETWEEN_FRAMES = "a strip, a cycle or Time Stretching plays the keys between frames, beyond the bound"
UNPLANTED = "locked in the action, but other layers move these feet as the scene plays"
EARLIER_ERROR = "an earlier run left other keys too far from the original, so the bound is on this run alone"
# A simulation cannot be played out of order, and the smallest change can send it anywhere.
STILL_SIMULATED = "still simulated, and may collide differently now"


@dataclass(frozen=True)
class Finding:
    """A difference in the scene that is larger than the model predicted."""

    error: Error
    promise: Promise
    exemption: str = ""

    @classmethod
    def largest(
        cls, promise: Promise, sizes: np.ndarray, times: np.ndarray, bound: float | None, exemption: str = ""
    ) -> "Finding":
        """Of `sizes` (places, times)."""
        part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
        time, (scale, offset) = float(times[sample]), promise.takes[0].time_map
        place, frame = promise.places[part], (time - offset) / scale
        return cls(
            Error(promise.quantity, float(sizes.max()), 0, 0, bound, place, frame, time), promise, exemption
        )

    @property
    def takes(self) -> list[SceneTake]:
        return self.promise.takes

    @property
    def excess(self) -> float:
        """In units of the bound; zero if there is none."""
        bound = self.error.bound
        return 0.0 if bound is None or self.exemption else self.error.largest / bound if bound else np.inf

    def __str__(self) -> str:
        place = self.error.place
        rig = f' of "{place.owner}"' if place.bone else ""
        return f"{place}{rig} on frame {self.error.scene_frame:g}"


def note_findings(findings: list[Finding], notes: Notes) -> None:
    """Tell of what the scene shows beyond a bound or, where there is none, beyond the curves' error."""
    for finding in findings:
        if finding.error.bound is None:
            notes.add("the scene shows a larger error than the curves alone", str(finding))
        elif finding.error.largest > finding.error.bound:
            notes.add(finding.exemption, str(finding))


def with_findings(errors: list[Error], findings: list[Finding]) -> list[Error]:
    """The report's errors, raised to what the scene showed."""
    by_quantity = {error.quantity: error for error in errors}
    for shown in (finding.error for finding in findings):
        known = by_quantity.setdefault(shown.quantity, shown)
        if shown.largest > known.largest:
            by_quantity[shown.quantity] = replace(shown, mean=known.mean, rms=known.rms, count=known.count)
    return sorted(by_quantity.values(), key=lambda error: error.quantity.rank)
