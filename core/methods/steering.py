"""Mend a rig's few remaining faults cheaply: refit only the curve most at fault, in the room that is left."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..measures.world import Linearisation, WorldMeasure
from ..reduction.track import Style
from ..reduction.tube import Band
from .room import band_with_room, interval
from .strand import Strand

# Of the n freedoms of a property that are refitted together, each gets its interval times n to this power.
SHARING_POWER = -0.5
# A fault that outlasts these rounds is not what the model says; its room then shrinks by this each round.
PATIENT_ROUNDS, IMPATIENCE = 2, 0.6
# Mending can cause faults nearby. After these rounds the room there shrinks too, around the curve as it is.
ROAMING_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Mending:
    faulty: np.ndarray  # a mask over the strand's samples
    band: Callable[[], Band]


@dataclass(frozen=True, eq=False)
class Steering:
    measure: WorldMeasure
    strands: list[Strand]
    source: np.ndarray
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
        counts = np.count_nonzero(culprits, axis=1)
        for strand in sorted(self.strands, key=lambda each: -counts[each.bundle.rows].sum()):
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
            differences = self.result[:, block] - self.source[:, block]
            open_ = sizes > self.limit**2
            while len(at := np.flatnonzero(open_.any(axis=0))):
                worst = (sizes * open_)[:, at].argmax(axis=0)
                slopes = np.einsum("rkcf,cf->rkf", model.motions[..., at], model.positions[:, worst, at])
                shares = np.einsum("rkf,kf->rf", slopes, model.errors[:, worst, at]) * differences[:, at]
                row = (shares * self.measure.moves_points[:, worst]).argmax(axis=0)
                culprits[row, block[at]] = True
                open_[:, at] &= ~self.measure.moves_points[row].T
                open_[worst, at] = False
        return culprits

    def _with_room(self, chosen: dict[Strand, tuple[np.ndarray, np.ndarray]]) -> dict[Strand, Mending]:
        if not chosen:
            return {}
        wanted = {strand: strand.bundle.samples[own] for strand, (_, own) in chosen.items()}
        faults = {strand: faulty[own] for strand, (faulty, own) in chosen.items()}
        rooms: dict[Strand, list[np.ndarray]] = {strand: [] for strand in chosen}
        samples = np.unique(np.concatenate([*wanted.values()]))
        for block, model in self.measure.linearise(self.result, samples, exact=True):
            for strand, at in wanted.items():
                inside = slice(*at.searchsorted([block[0], block[-1] + 1]))
                if inside.start < inside.stop:
                    rooms[strand].append(
                        self._room(strand.bundle.rows, model, block, at[inside], faults[strand][inside])
                    )
        mendings = {}
        for strand, (faulty, own) in chosen.items():
            allowances = self.limit * self.allowances[np.ix_(strand.bundle.rows, wanted[strand])]
            room, patience = np.concatenate(rooms[strand], axis=2), self._patience(faults[strand])
            mendings[strand] = Mending(
                faulty, partial(band_with_room, strand, own, room, allowances, patience)
            )
        return mendings

    def _room(
        self,
        rows: np.ndarray,
        model: Linearisation,
        block: np.ndarray,
        samples: np.ndarray,
        faulty: np.ndarray,
    ) -> np.ndarray:
        """Measured from each curve as it is, and at its faults from the source: (2, rows, samples)."""
        at, moved = block.searchsorted(samples), np.flatnonzero(self.measure.moves_points[rows].any(axis=0))
        motions = model.motions[rows].take(at, axis=-1)
        slopes = np.einsum("rkcf,cpf->rkpf", motions, model.positions[:, moved].take(at, axis=-1))
        index = np.ix_(rows, samples)
        differences = self.result[index] - self.source[index]
        undone = differences * faulty
        errors = model.errors[:, moved].take(at, axis=-1) - np.einsum("rkpf,rf->kpf", slopes, undone)
        share = min(len(rows), 3) ** SHARING_POWER
        intervals = np.stack([interval(errors, slope, self.limit, share) for slope in slopes], axis=1)
        return intervals * self._patience(faulty) + (differences - undone)

    def _patience(self, faulty: np.ndarray) -> np.ndarray:
        """The share of its room that each sample still gets."""
        return IMPATIENCE ** np.maximum(0, self.round - np.where(faulty, PATIENT_ROUNDS, ROAMING_ROUNDS))
