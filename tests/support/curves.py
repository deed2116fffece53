"""Generated curves, and the measures that tests hold results to."""

import numpy as np

KINDS = ("smooth", "noisy", "stepped", "bouncing", "held", "white")


def generate(kind, count, seed):
    random = np.random.default_rng(seed)
    t = np.arange(count)
    smooth = sum(
        random.normal() / k * np.sin(t * k * random.uniform(0.01, 0.06) + random.uniform(0, 6))
        for k in (1, 2, 5)
    )
    return {
        "smooth": lambda: smooth,
        "noisy": lambda: smooth + random.normal(0, 0.01, count),
        "stepped": lambda: (
            smooth * random.integers(2) + np.cumsum(random.normal(size=count) * (random.random(count) < 0.08))
        ),
        "bouncing": lambda: np.abs(np.sin(t * random.uniform(0.05, 0.3))),
        "held": lambda: np.clip(smooth, -0.3, 0.4),
        "white": lambda: random.normal(size=count),
    }[kind]()


def swing(source, halfway):
    """How far a curve leaves the source's range between two frames, a smooth peak aside."""
    bends = np.abs(np.diff(source, 2)) if len(source) > 2 else np.zeros(0)
    bends = np.concatenate([bends[:1], bends, bends[-1:]]) if len(bends) else np.zeros(len(source))
    pairs = np.stack([source[:-1], source[1:]])
    outside = np.abs(halfway - pairs.mean(axis=0)) - np.ptp(pairs, axis=0) / 2
    return np.max(outside - np.minimum(bends[:-1], bends[1:]) / 4, initial=0)
