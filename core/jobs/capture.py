"""The stages that Clean Capture and Make Editable share: repair and smooth a take, ground it, and key it."""

from collections.abc import Callable
from dataclasses import replace

from ..base.progress import Work, within
from ..base.settings import CleanSettings
from ..base.take import Take
from ..metrics.selection import reporting_metrics
from ..solver.problem import Problem
from .cleaning import clean_take, describe_cleaning, moved_keys
from .feet.locking import FootContacts, describe_grounding, ground_take
from .method import FitRequest, Fitted, Method

# Of the progress bar: where cleaning ends, and where grounding does.
CLEANED, GROUNDED = 0.3, 0.5

# Gives the keys for a problem, from its take as the earlier stages left it.
Keying = Callable[[Problem, Take, FootContacts | None, FitRequest], Work[Fitted]]


def capture_method(settings: CleanSettings, key_take: Keying) -> Method:
    """Errors are measured from the take as it was."""

    def fit(request: FitRequest) -> Work[list[Fitted]]:
        results, cleanings, all_feet, notes = [], [], [], request.notes
        for number, problem in enumerate(request.problems):
            at = [(number + share) / len(request.problems) for share in (0, CLEANED, GROUNDED, 1)]
            cleaned = yield from within(clean_take(problem.prepared.take, problem.rig, settings), *at[:2])
            take, feet = yield from within(ground_take(cleaned.take, problem.rig, settings, notes), *at[1:3])
            locked = feet if settings.lock_feet else None
            keyed = yield from within(key_take(problem, take, locked, request), *at[2:])
            results.append(replace(keyed, repairs=cleaned.repairs, feet=locked, followed=take))
            cleanings.append(cleaned)
            all_feet += [feet] if feet else []
        describe_cleaning(cleanings, settings, notes)
        describe_grounding(all_feet, settings, notes)
        return results

    return Method(fit, reporting_metrics, rigs=True)


def clean_method(settings: CleanSettings) -> Method:
    def key_take(problem: Problem, cleaned: Take, *_: object) -> Work[Fitted]:
        yield 1.0
        return Fitted(moved_keys(problem.prepared.raw, cleaned))

    return replace(capture_method(settings, key_take), keeps_key_times=True)
