"""Mend a rig's few remaining faults cheaply: refit only the curve most at fault, in the room that is left."""

from dataclasses import dataclass

import numpy as np

from ..measures.world import WorldMeasure
from ..reduction.track import Style
from ..reduction.tube import Band
from .room import band_with_room, interval
from .strand import Strand

# Of the n freedoms of a property that are refitted together, each gets its interval times n to this power.
SHARING_POWER = -0.5
# A fault that outlasts these rounds is not what the model says; its room then shrinks by this each round.
PATIENT_ROUNDS, IMPATIENCE = 2, 0.6


@dataclass(frozen=True, eq=False)
class Mending:
    faulty: np.ndarray  # a mask over the strand's samples
    band: Band | None = None  # in place of its own


@dataclass(frozen=True, eq=False)
class Steering:
    measure: WorldMeasure
    strands: list[Strand]
    differences: np.ndarray  # of every curve of the take from its source
    result: np.ndarray
    allowances: np.ndarray
    limit: float
    style: Style
    round: int

    def mendings(self, samples: np.ndarray) -> dict[Strand, Mending]:
        """For these faulty samples. No two change one point at one time, so they make no new faults."""
        culprits = self._find_culprits(samples)
        taken = np.zeros((len(self.measure.parts), self.result.shape[1]), bool)
        chosen: dict[Strand, tuple[np.ndarray, np.ndarray]] = {}
        for strand in sorted(self.strands, key=lambda each: -culprits[each.bundle.rows].any(axis=0).sum()):
            at = strand.bundle.samples
            faulty = culprits[strand.bundle.rows].any(axis=0)[at]
            if strand.fit is None or not faulty.any():
                continue
            parts = self.measure.moves[np.isin(self.measure.rows, strand.bundle.rows)].any(axis=0)
            spans, reopened = strand.fit.spans_around(faulty, self.style), np.zeros(len(at), bool)
            for first, last in zip(spans.first, spans.last, strict=True):
                window = slice(at[first], at[last] + 1)
                reopened[first : last + 1] |= not taken[parts, window].any()
            taken[np.ix_(parts, at[reopened])] = True
            if (faulty & reopened).any():
                chosen[strand] = faulty & reopened, np.flatnonzero(reopened)
        return self._with_room(chosen)

    def _find_culprits(self, samples: np.ndarray) -> np.ndarray:
        """For each faulty point, the curve that adds most to its error."""
        culprits = np.zeros(self.result.shape, bool)
        for block, model in self.measure.linearise(self.result, samples, exact=True):
            sizes = np.einsum("kpf,kpf->pf", model.errors, model.errors)
            open_ = sizes > self.limit**2
            while len(at := np.flatnonzero(open_.any(axis=0))):
                worst = (sizes * open_)[:, at].argmax(axis=0)
                slopes = np.einsum("rkcf,cf->rkf", model.motions[..., at], model.positions[:, worst, at])
                shares = (
                    np.einsum("rkf,kf->rf", slopes, model.errors[:, worst, at])
                    * self.differences[:, block[at]]
                )
                row = (shares * self.measure.moves_points[:, worst]).argmax(axis=0)
                culprits[row, block[at]] = True
                open_[:, at] &= ~self.measure.moves_points[row].T
                open_[worst, at] = False
        return culprits

    def _with_room(self, chosen: dict[Strand, tuple[np.ndarray, np.ndarray]]) -> dict[Strand, Mending]:
        if not chosen:
            return {}
        patience = IMPATIENCE ** max(0, self.round - PATIENT_ROUNDS)
        wanted = {strand: strand.bundle.samples[own] for strand, (_, own) in chosen.items()}
        rooms: dict[Strand, list[np.ndarray]] = {strand: [] for strand in chosen}
        for block, model in self.measure.linearise(
            self.result, np.unique(np.concatenate([*wanted.values()])), exact=True
        ):
            for strand, (faulty, own) in chosen.items():
                rows, inside = strand.bundle.rows, np.isin(wanted[strand], block)
                at, moved = (
                    np.searchsorted(block, wanted[strand][inside]),
                    self.measure.moves_points[rows].any(axis=0),
                )
                slopes = np.array([model.slopes(row, moved)[..., at] for row in rows])
                # Room is measured from the curve as it is, and at its faults from the source.
                differences = self.differences[np.ix_(rows, block[at])]
                undone = differences * faulty[own][inside]
                errors = model.errors[:, moved][..., at] - np.einsum("rkpf,rf->kpf", slopes, undone)
                share = min(len(rows), 3) ** SHARING_POWER
                intervals = np.stack([interval(errors, slope, self.limit, share) for slope in slopes], axis=1)
                intervals[..., faulty[own][inside]] *= patience
                rooms[strand].append(intervals + (differences - undone))
        return {
            strand: Mending(
                faulty,
                band_with_room(
                    strand,
                    own,
                    np.concatenate(rooms[strand], axis=2),
                    self.allowances[np.ix_(strand.bundle.rows, wanted[strand])],
                    np.where(faulty[own], patience, 1),
                ),
            )
            for strand, (faulty, own) in chosen.items()
        }
