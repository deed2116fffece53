"""The public interface of 0.1.0 and 0.2.0, written out so as not to follow the source. Never edit one."""

import inspect
import math

REQUIRED = inspect.Parameter.empty

# Each setting in its position: an enum's choices, the default first, or the default and another value.
COMMON = {
    "scope": ("AUTO", "SELECTED_KEYS", "SELECTED_BONES", "SELECTED_OBJECTS", "ALL_ACTIONS"),
    "source": ("CURVES", "VISUAL"),
    "keep_original": (False, True),
}
SETTINGS = {
    "simplify": {
        **COMMON,
        "measure": ("AUTO", "CURVE", "TRANSFORM", "WORLD"),
        "max_error": (0.001, 0.002),
        "max_distance": (0.0, 0.002),
        "max_angle": (math.radians(0.5), math.radians(0.25)),
        "max_percent": (0.5, 0.25),
        "skin_distance": (0.0, 0.1),
        "hold_contacts": (True, False),
        "contact_factor": (0.2, 0.5),
        "target": ("ERROR", "RATIO"),
        "keep_ratio": (0.1, 0.25),
        "handles": ("SMOOTH", "FREE", "AUTO"),
        "key_times": ("PROPERTY", "CURVE", "POSE"),
        "cyclic": ("AUTO", "ON", "OFF"),
        "effort": ("FAST", "BEST"),
        "keep_extremes": (True, False),
        "keep_markers": (False, True),
        "key_peaks": (False, True),
    },
    "fit_bspline": {
        **COMMON,
        "degree": (3, 2),
        "control_points": (20, 12),
        "knots": ("UNIFORM", "ADAPTIVE", "PERIODIC"),
        "snap_to_frames": (True, False),
        "pin_ends": (False, True),
    },
    "interpolate": {
        **COMMON,
        "degree": (3, 5),
        "ends": ("FREE", "CLAMPED", "CLOSED"),
        "keep": ("ALL", "EVERY_NTH", "WITHIN_ERROR"),
        "step": (4, 5),
        "max_error": (0.001, 0.002),
        "custom_ends": (False, True),
        "start_derivative": (0.0, 0.01),
        "end_derivative": (0.0, -0.01),
    },
}


# What 0.2.0 added.
SETTINGS["simplify"] |= {
    "key_times": (*SETTINGS["simplify"]["key_times"], "LIMB"),
    "max_pixels": (1.0, 2.0),
    "interpolation": ("AUTO", "BEZIER", "LINEAR"),
}
CLEANING = {**COMMON, "jitter": (1.0, 0.5), "spikes": (True, False)}
KEYWORD_ONLY = {"lock_feet": (False, True), "contacts": ("AUTO", "RANGE")}
SETTINGS |= {
    "clean": CLEANING | KEYWORD_ONLY,
    "make_editable": {
        **CLEANING,
        "detail": (1.0, 2.0),
        "key_times": ("LIMB", "POSE", "PROPERTY"),
        "min_gap": (0, 3),
        **KEYWORD_ONLY,
    },
    "make_loop": {
        "scope": COMMON["scope"],
        "source": COMMON["source"],
        "min_length": (0, 10),
        "max_length": (0, 50),
        "in_place": (False, True),
    },
}


def defaults_of(table):
    return {name: values[0] for name, values in table.items()}


def assert_takes(function, positional, keywords=()):
    """Both map names to defaults. More arguments may follow, if they are optional."""
    found = inspect.signature(function).parameters
    in_order = [name for name, each in found.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert in_order[: len(positional)] == list(positional)
    known = positional | dict(keywords)
    for name, default in known.items():
        assert default is REQUIRED or found[name].default == default, name
    inspect.signature(function).bind(**known)
