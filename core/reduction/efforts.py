"""How hard the reducer works. Each effort is a trade of keys against time for one kind of job."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Breadth:
    """The width of the beam search."""

    paths: int  # beam width: candidate key sequences kept for each span
    next_keys: int  # tried for each path
    open_pieces: int  # trailing pieces that are refitted with each new key
    reweightings: int  # rounds from the least-squares fit toward the minimax one
    # Next keys are tried between these shares of the reach. A cubic that joins its neighbours covers less.
    nearest: float = 0.5
    furthest: float = 0.9


@dataclass(frozen=True)
class Effort:
    breadth: Breadth
    # The search takes one step per key of its longest span. Splitting spans after this many unconstrained
    # cubics gives fewer, wider steps, at a cost of about one key per split.
    cubics_per_span: int
    prunings: int = 6  # rounds, for automatic handles

    def suited_to(self, values: int, reach: np.ndarray, free_handles: bool) -> "Effort":
        """Narrow FAST for large inputs. On small ones a step's fixed cost dominates, so breadth is free."""
        if self is not FAST or values < BULK_VALUES:
            return self
        return BULK_LONG if free_handles or np.mean(LONG_PIECE / reach) < 1 else BULK


# All the numbers below are empirical. docs/benchmarks.md measures BEST and FAST on CMU takes and generated
# curves.
BEST = Effort(
    Breadth(paths=4, next_keys=8, open_pieces=3, reweightings=5, nearest=0.35, furthest=1), 128, prunings=30
)
FAST = Effort(Breadth(paths=3, next_keys=6, open_pieces=2, reweightings=2, nearest=0.4), 32)
BY_NAME = {"FAST": FAST, "BEST": BEST}

# FAST for BULK_VALUES or more at once.
BULK = Effort(Breadth(paths=2, next_keys=2, open_pieces=2, reweightings=0, nearest=0.7, furthest=0.82), 16)
# Reweighting saves most on long pieces: with free handles, or where a cubic covers LONG_PIECE samples.
BULK_LONG = Effort(Breadth(paths=2, next_keys=4, open_pieces=2, reweightings=1), 24)
BULK_VALUES, LONG_PIECE = 8000, 32
# For the keys that a joint solve starts from, and will change anyway.
STARTING = {FAST: Effort(BULK.breadth, 6), BEST: FAST}
