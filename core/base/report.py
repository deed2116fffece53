"""What a run did, as data and as text, and the statistics of its errors."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .take import ChannelPath

NAMES_SHOWN = 3
LOOSE = "still sliding (the leg cannot reach, the hips are not chosen, or there are too few keys)"
# This share of the errors, the largest ones, is kept to give percentiles.
TAIL_SHARE = 0.1
_TAIL = np.linspace(1 - TAIL_SHARE, 1, 101)


@dataclass(frozen=True)
class Quantity:
    """Errors of one quantity share one line of the report."""

    label: str
    symbol: str = ""
    factor: float = 1.0  # from the metric's unit to the symbol's
    is_length: bool = False  # in scene units, which only the caller can write
    rank: int = 100  # lower ones come first in the report

    @property
    def kind(self) -> str:
        """Its identifier in scripts and stored reports."""
        return self.label.upper()

    def format(self, size: float, length: Callable[[float], str]) -> str:
        if self.is_length:
            return length(size)
        return f"{size * self.factor:.3g}{self.symbol}" if self.symbol else f"{size:.4g}"


PIXELS = Quantity("Pixels", " px", rank=-1)
DISTANCE = Quantity("Distance", is_length=True, rank=0)
ANGLE = Quantity("Angle", "°", math.degrees(1), rank=1)
VALUE = Quantity("Value", rank=2)
PERCENT = Quantity("Percent", "%", rank=3)


@dataclass(frozen=True)
class Suggestion:
    """A switch that the take seems to need."""

    setting: str
    sentence: str  # with {} in place of the length
    length: float = 0.0


class Notes:
    """Things the user should know, each with the curves or objects that it concerns."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, float]] = {}
        self.remarks: list[str] = []  # sentences that inform, and warn of nothing
        self.suggestions: dict[str, Suggestion] = {}

    def suggest(self, setting: str, sentence: str, length: float = 0.0) -> None:
        """Of several for one setting, the one with the largest length stays."""
        if setting not in self.suggestions or length > self.suggestions[setting].length:
            self.suggestions[setting] = Suggestion(setting, sentence, length)

    def add(self, note: str, *names: str, size: float = 0.0) -> None:
        """Names of a larger `size` are shown first."""
        self._names.setdefault(note, {}).update(dict.fromkeys(names, size))

    def extend(self, other: "Notes") -> None:
        for note, sizes in other._names.items():
            self._names.setdefault(note, {}).update(sizes)
        self.suggestions |= other.suggestions
        self.remarks += [remark for remark in other.remarks if remark not in self.remarks]

    def lines(self) -> list[str]:
        lines = []
        for note, sizes in self._names.items():
            names = sorted(sizes, key=sizes.__getitem__, reverse=True)
            more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
            shown = f": {', '.join(names[:NAMES_SHOWN])}{more}" if names else ""
            lines.append(note[0].upper() + note[1:] + shown)
        return lines


@dataclass(frozen=True)
class Error:
    """The errors of one quantity, as the written keys play."""

    quantity: Quantity
    largest: float
    mean: float
    rms: float
    bound: float | None  # that applied where the largest is
    place: ChannelPath
    frame: float  # in action time
    scene_frame: float
    count: int = 0  # of the values behind the mean and the RMS
    tail: tuple[float, ...] = ()  # where there is no bound: the largest values, or evenly spread ones of them
    clip: str = ""

    @property
    def p99(self) -> float:
        """The 99th percentile. `tail` covers the largest TAIL_SHARE of the values."""
        return float(np.quantile(self.tail, 1 - 0.01 / TAIL_SHARE)) if self.tail else self.largest

    @property
    def kind(self) -> str:
        return self.quantity.kind

    def as_data(self) -> dict[str, Any]:
        return {
            "kind": self.kind.lower(),
            **{name: float(getattr(self, name)) for name in ("largest", "mean", "rms", "frame")},
            "p99": self.p99 if self.tail else None,
            "bound": self.bound and float(self.bound),
            "clip": self.clip,
            "object": self.place.owner,
            "bone": self.place.bone,
            "property": self.place.path,
        }


@dataclass(frozen=True)
class Slides:
    slide_before: float  # the furthest that a planted point gets from where its contact began
    slide_after: float
    drift: float  # the furthest that a planted point is from where it was


@dataclass(frozen=True)
class Span:
    """Some frames of a bone or an object, the first and the last included."""

    place: ChannelPath
    start: float
    end: float
    clip: str = field(default="", kw_only=True)

    def __str__(self) -> str:
        return f"{self.place} on frames {self.start:.0f} to {self.end:.0f}"

    def as_data(self, **more: Any) -> dict[str, Any]:
        place = {"object": self.place.owner, "bone": self.place.bone, "clip": self.clip}
        return place | {"start": self.start, "end": self.end} | more


@dataclass(frozen=True)
class Contact(Span):
    """A foot or a hand is on the ground."""

    slide: float  # the furthest that it gets from where it landed, in the result
    is_skid: bool  # it really slides, and was left alone
    allowed: float  # the slide up to which it counts as held
    ankle_travel: float  # from the start to the end, in the result
    slide_before: float = 0.0

    @property
    def is_held(self) -> bool:
        return self.slide <= self.allowed


@dataclass(frozen=True)
class Repair(Span):
    """Cleaning has replaced these frames."""

    kind: str  # "SPIKE", "DROP_OUT", "FLIP", "SWAP" or "REPEAT"
    size: float  # the furthest that it moved a point


@dataclass(frozen=True)
class Cycle:
    """What Make Loop found."""

    owner: str
    start: float  # frames, of the take and of the loop alike
    end: float
    velocity: tuple[float, ...]  # of the body over the ground, in the world's units a second
    travel: str  # "KEPT" or "REMOVED"; "NONE" if the take has none
    turn: float = 0.0  # in radians: how far the take turns in this cycle, and the loop does not

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.velocity))

    def describe(self, length: Callable[[float], str] = "{:.4g}".format) -> str:
        text = (
            f'"{self.owner}" loops in {self.end - self.start:g} frames, from {self.start:g} to {self.end:g}'
        )
        if degrees := abs(round(np.degrees(self.turn))):
            text += f", straightened by {degrees}°"
        if not self.speed:
            return text
        what = {"KEPT": "It travels at", "REMOVED": "Speed removed:", "NONE": "The ground passes at"}
        return f"{text}. {what[self.travel]} {length(self.speed)} a second"


@dataclass(frozen=True)
class Report:
    keys_before: int
    keys_after: int
    errors: list[Error] = field(default_factory=list)  # one for each quantity that was measured
    slides: Slides | None = None
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    contacts: list[Contact] = field(default_factory=list)  # where feet were locked
    cycles: list[Cycle] = field(default_factory=list)
    repairs: list[Repair] = field(default_factory=list)
    suggestions: list[Suggestion] = field(default_factory=list)
    keys_unselected: int = 0  # of both counts, those beside the selected keys on their curves

    def as_data(self) -> dict[str, Any]:
        """For `last_result`, and for a file's entry in the batch report."""
        return {
            "keys_before": self.keys_before,
            "keys_after": self.keys_after,
            "errors": [error.as_data() for error in self.errors],
            "contacts": self.slides and asdict(self.slides),
            "notes": self.notes + self.remarks + [cycle.describe() for cycle in self.cycles],
            "loops": [asdict(cycle) | {"speed": cycle.speed} for cycle in self.cycles],
            "repairs": [each.as_data(kind=each.kind, size=each.size) for each in self.repairs],
            "planted": [
                each.as_data(slide_before=each.slide_before, slide_after=each.slide)
                for each in self.contacts
                if not each.is_skid
            ],
        }

    def summary(self, length: Callable[[float], str] = "{:.4g}".format) -> str:
        """One line. `length` writes a distance in the scene's units."""
        sentences = [f"{self.keys_before:,} keys to {self.keys_after:,}"]
        sentences += [cycle.describe(length) for cycle in self.cycles]
        sentences += [_describe(error, length) for error in self.errors]
        if self.slides:
            before, after, drift = map(length, vars(self.slides).values())
            sentences.append(f"Planted points within {drift}; largest slide {before} before, {after} after")
        return ". ".join(sentences + self.remarks)


def _describe(error: Error, length: Callable[[float], str]) -> str:
    sizes = error.largest, error.mean, error.rms, error.p99
    largest, mean, rms, p99 = (error.quantity.format(size, length) for size in sizes)
    where = f" at {error.place}, frame {error.frame:g}" if error.largest else ""
    if error.bound is None:
        return f"Error: mean {mean}, RMS {rms}, 99% within {p99}, largest {largest}{where}"
    return f"Largest error {largest} of {error.quantity.format(error.bound, length)} allowed{where}"


def summarise(
    quantity: Quantity,
    sizes: np.ndarray,
    parts: list[ChannelPath],
    times: np.ndarray,
    bound: float | None,
    mask: np.ndarray | None = None,
) -> Error:
    """From the error of each part on each sample (parts, samples), where `mask` is true."""
    part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
    sizes = (sizes[mask] if mask is not None and mask.any() else sizes).astype(np.float64)
    frame, mean, rms = float(times[sample]), float(sizes.mean()), float(np.sqrt(np.square(sizes).mean()))
    tail = () if bound else tuple(np.quantile(sizes, _TAIL).tolist())
    return Error(quantity, float(sizes.max()), mean, rms, bound, parts[part], frame, frame, sizes.size, tail)


def combine_errors(errors: list[Error]) -> list[Error]:
    """One error for each quantity. Those that are zero are left out, unless all are."""
    combined = []
    for quantity in sorted(dict.fromkeys(error.quantity for error in errors), key=lambda found: found.rank):
        alike = [error for error in errors if error.quantity == quantity]
        count = sum(error.count for error in alike)
        mean = sum(error.mean * error.count for error in alike) / count
        rms = (sum(error.rms**2 * error.count for error in alike) / count) ** 0.5
        worst = max(alike, key=lambda error: error.largest)
        combined.append(replace(worst, mean=mean, rms=rms, count=count, tail=_combined_tail(alike)))
    return [error for error in combined if error.largest] or combined[:1]


def _combined_tail(errors: list[Error]) -> tuple[float, ...]:
    """Exact down to the largest of their tails' first values, and too low rather than too high below it."""
    if len(errors) == 1 or not all(error.tail for error in errors):
        return errors[0].tail
    values = np.concatenate([error.tail for error in errors])
    order = values.argsort()
    counts = np.repeat([error.count for error in errors], len(_TAIL))[order].cumsum()
    return tuple(np.interp(np.linspace(0, counts[-1], len(_TAIL)), counts, values[order]).tolist())


def combine_slides(slides: Iterable[Slides | None]) -> Slides | None:
    figures = [astuple(found) for found in slides if found]
    return Slides(*np.max(figures, axis=0).tolist()) if figures else None


class Breach(NamedTuple):
    """A bound that a take's new keys break."""

    excess: float  # in units of the bound
    places: list[str]


@dataclass(frozen=True)
class Measurement:
    """Of one take's result."""

    errors: list[Error]
    slides: Slides | None
    contacts: list[Contact] = field(default_factory=list)
    repairs: list[Repair] = field(default_factory=list)
    cycle: Cycle | None = None
    breach: Breach | None = None
    over_time: list[np.ndarray] = field(default_factory=list)  # for each error, the largest on each sample
    # Of the take: where the errors come nearest to a cap.
    capped_frames: list[float] = field(default_factory=list)

    def of_clip(self, clip: str) -> "Measurement":
        def named(entries: list[Any]) -> list[Any]:
            return [replace(entry, clip=clip) for entry in entries]

        return replace(
            self, errors=named(self.errors), contacts=named(self.contacts), repairs=named(self.repairs)
        )

    def retimed(self, scale: float, offset: float) -> "Measurement":
        """For a take whose frame f plays on the scene's frame f * scale + offset."""

        def moved(span: Span) -> dict[str, Any]:
            start, end = sorted(frame * scale + offset for frame in (span.start, span.end))
            return {"start": start, "end": end}

        errors = [replace(error, scene_frame=error.frame * scale + offset) for error in self.errors]
        contacts = [replace(contact, **moved(contact)) for contact in self.contacts]
        repairs = [replace(repair, **moved(repair)) for repair in self.repairs]
        return replace(self, errors=errors, contacts=contacts, repairs=repairs)


def report_of(before: int, after: int, measurements: list[Measurement], notes: Notes) -> Report:
    for contact in (contact for found in measurements if not found.cycle for contact in found.contacts):
        if not contact.is_skid and not contact.is_held:
            notes.add(LOOSE, str(contact), size=contact.slide)
    return Report(
        before,
        after,
        combine_errors([error for found in measurements for error in found.errors]),
        combine_slides(found.slides for found in measurements),
        notes.lines(),
        notes.remarks,
        [contact for found in measurements for contact in found.contacts],
        [found.cycle for found in measurements if found.cycle],
        [repair for found in measurements for repair in found.repairs],
        list(notes.suggestions.values()),
    )
