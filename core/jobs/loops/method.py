"""Make Loop as a method of the pipeline."""

from ...base.checks import CannotRun
from ...base.progress import Work, within
from ...base.settings import LoopSettings
from ..method import FitRequest, Fitted, Method
from .looping import make_loop


def loop_method(settings: LoopSettings) -> Method:
    def fit(request: FitRequest) -> Work[list[Fitted]]:
        """A take that does not repeat is left alone and noted. Raises CannotRun if none repeats."""
        results, refusals, count = [], [], len(request.problems)
        for number, problem in enumerate(request.problems):
            take = problem.prepared.raw
            try:
                work = make_loop(take, problem.rig, settings)
                results.append(Fitted(loop=(yield from within(work, number / count, (number + 1) / count))))
            except CannotRun as refusal:
                results.append(Fitted())
                refusals.append(f'No loop was found in "{take.clip}": {refusal}')
                request.notes.add(f"no loop was found ({refusal})", f'"{take.clip}"')
        if len(refusals) == count:
            raise CannotRun(". ".join(refusals[:3]))
        return results

    return Method(
        fit, lambda *_: [], for_capture=False, from_take=False, rigs=True, continuous_rotations=False
    )
