"""Long work as generators: they yield their progress from 0 to 1, and return their result.

The interface can respond between two yields, and closing the generator cancels the work.
"""

from collections.abc import Generator
from contextlib import closing
from typing import TypeVar

Result = TypeVar("Result")
Work = Generator[float, None, Result]

# A rough estimate of the share of a job's time that reading takes, for the progress bar.
READING_SHARE = 0.15


def within(work: Work[Result], start: float, end: float) -> Work[Result]:
    """Do `work`, mapping its progress to the interval from `start` to `end` of a larger job."""
    with closing(work):
        while True:
            try:
                progress = next(work)
            except StopIteration as stop:
                return stop.value
            yield start + progress * (end - start)


def finish(work: Work[Result]) -> Result:
    """Do all of `work` now."""
    while True:
        try:
            next(work)
        except StopIteration as stop:
            return stop.value
