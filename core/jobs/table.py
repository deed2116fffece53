"""The table of jobs. Each entry becomes an operator, a command, a panel, and settings in the scene.

Enabling the add-on reads it, so the methods, which need SciPy, are imported on first use.
"""

from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING

from ..base.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    LoopSettings,
    Settings,
    SimplifySettings,
)

if TYPE_CHECKING:
    from .method import Method


@dataclass(frozen=True, kw_only=True)
class JobType:
    name: str  # of its operator and its settings in the scene; with hyphens, of its command
    settings: type[Settings]
    method: str  # the function in this package that makes its Method from its settings
    label: str
    icon: str = "NONE"
    description: str
    examples: tuple[str, ...]  # of its command
    amount: tuple[str, ...] = ()  # the settings that are always in view; a slider moves the first
    switches: tuple[str, ...] = ()  # those of its options that the sidebar shows beside its button
    options: dict[str, tuple[str, ...]]  # the other settings, by the title of their fold, or "" for none
    slider: str = ""  # its description, if it has one
    suits_take: bool = False  # started by hand, it takes its amount from the take
    by_hand: dict[str, bool] = field(default_factory=dict)  # the sidebar's own defaults

    @property
    def short_label(self) -> str:
        return self.label.removesuffix(" Keyframes")

    @property
    def command(self) -> str:
        return self.name.replace("_", "-")


GROUNDING = ("lock_feet", "contacts", "floor", "floor_height", "rebuild_travel")
JOBS = (
    JobType(
        name="clean",
        settings=CleanSettings,
        method="cleaning.clean_method",
        label="Clean Capture",
        icon="MOD_SMOOTH",
        description="Remove jitter and glitches from dense keys, keeping their times",
        examples=("video_take.bvh -o clean.blend",),
        amount=("jitter",),
        switches=("lock_feet", "floor", "rebuild_travel"),
        options={"": ("spikes", *GROUNDING)},
        slider="Drag to choose how much jitter is removed, and watch the curves change",
    ),
    JobType(
        name="make_editable",
        settings=EditableSettings,
        method="editable.fitting.editable_method",
        label="Make Editable",
        icon="KEYFRAME_HLT",
        description="Clean a capture, and replace its keys with a few for each limb, as an animator would",
        examples=("takes -o out --detail 1.5", "take.fbx -o editable.fbx"),
        amount=("detail",),
        switches=("ik_feet",),
        options={
            "": (*GROUNDING, "ik_feet"),
            "Keys": ("handles", "key_times", "min_gap", "max_distance", "interpolation"),
            "Cleaning": ("jitter", "spikes"),
        },
        slider="Drag to choose how many keys Make Editable leaves, and watch the curves change",
    ),
    JobType(
        name="simplify",
        settings=SimplifySettings,
        method="simplify.simplify_method",
        label="Simplify Keyframes",
        icon="IPO_BEZIER",
        description="Replace dense keys with the fewest that stay within an error",
        examples=(
            "walk.bvh -o walk.blend",
            "hero.glb -o light.glb --max-distance 3mm",
            "takes -o out --format same --preset faithful",
            "takes -o out --max-distance 0.005 --jobs 4 --report report.json",
            "takes -o out --format glb --scale 0.01 --resume",
            "shot.blend -o light.blend --objects 'Hero*' --bones '*Finger*' --plot worst.png",
        ),
        amount=("max_distance", "max_error", "keep_ratio"),
        options={
            "Error": (
                *("target", "measure", "max_angle", "max_percent", "max_pixels"),
                *("skin_distance", "hold_contacts", "contact_factor"),
            ),
            "Keys": (
                *("interpolation", "handles", "key_times", "cyclic", "effort"),
                *("keep_extremes", "keep_markers", "key_peaks"),
            ),
        },
        slider="Drag to trade keys against error, and watch the curves change",
    ),
    JobType(
        name="make_loop",
        settings=LoopSettings,
        method="loops.looping.loop_method",
        label="Make Loop",
        icon="FILE_REFRESH",
        description="Find the best cycle in a take, and make it a new clip that repeats without a jump",
        examples=("walk.bvh -o cycle.glb --in-place",),
        switches=("in_place", "root_motion"),
        options={
            "": ("in_place", "root_motion", "min_length", "max_length"),
            "Timeline": ("from_frame_one", "set_range"),
            "Keys": ("max_distance", "interpolation"),
        },
        by_hand={"from_frame_one": True, "set_range": True},
    ),
    JobType(
        name="fit_bspline",
        settings=BSplineSettings,
        method="splines.bspline_method",
        label="Fit B-Spline",
        description="Replace the keys with a least-squares B-spline of a chosen size",
        examples=("camera.fbx -o camera.blend --control-points 30 --knots adaptive",),
        amount=("control_points",),
        options={"": ("degree", "knots", "snap_to_frames", "pin_ends")},
        suits_take=True,
    ),
    JobType(
        name="interpolate",
        settings=InterpolateSettings,
        method="splines.interpolation_method",
        label="Interpolate with Spline",
        description="Pass a natural spline through the keys, or through a few of them",
        examples=("takes -o out --keep every-nth --step 6 --degree 5",),
        amount=("keep", "step", "max_error"),
        options={"": ("degree", "ends", "custom_ends", "start_derivative", "end_derivative")},
        suits_take=True,
    ),
)
BY_NAME = {job.name: job for job in JOBS}
BY_COMMAND = {job.command: job for job in JOBS}


def job_of(settings: Settings) -> JobType:
    return next(job for kind in type(settings).__mro__ for job in JOBS if job.settings is kind)


def method_for(settings: Settings) -> "Method":
    module, _, function = job_of(settings).method.rpartition(".")
    return getattr(import_module(f".{module}", __package__), function)(settings)
