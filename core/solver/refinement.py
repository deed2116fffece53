"""Refit the curve that adds most to each violation, in the interval that the other curves leave."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..metrics.world import Linearisation, WorldMetric
from ..reduction.band import Band
from ..reduction.track import Style
from .group_fit import GroupFit
from .intervals import band_with_room, interval

# Of the n freedoms of a property that are refitted together, each gets its interval times n to this power.
SHARING_POWER = -0.5
# A violation that outlasts these rounds is not what the model says; its room then shrinks by this each round.
PATIENT_ROUNDS, IMPATIENCE = 2, 0.6
# Refit can cause violations nearby. After these rounds the room there shrinks too, around the curve as it is.
ROAMING_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Refit:
    violated: np.ndarray  # a mask over the group's samples
    band: Callable[[], Band]


@dataclass(frozen=True, eq=False)
class Refinement:
    metric: WorldMetric
    groups: list[GroupFit]
    source: np.ndarray
    result: np.ndarray
    tolerances: np.ndarray
    limit: float
    style: Style
    round: int

    def refits(self, samples: np.ndarray) -> dict[GroupFit, Refit]:
        """For these violated samples. No two change one point at one time, so they make no new violations."""
        culprits = self._find_culprits(samples)
        taken = np.zeros((len(self.metric.parts), self.result.shape[1]), bool)
        chosen: dict[GroupFit, tuple[np.ndarray, np.ndarray]] = {}
        counts = np.count_nonzero(culprits, axis=1)
        for group in sorted(self.groups, key=lambda each: -counts[each.channels.rows].sum()):
            at = group.channels.samples
            violated = culprits[group.channels.rows].any(axis=0)[at]
            if group.fit is None or not violated.any():
                continue
            parts = self.metric.moves[np.isin(self.metric.rows, group.channels.rows)].any(axis=0)
            spans, reopened = group.fit.spans_around(violated, self.style), np.zeros(len(at), bool)
            for first, last in zip(spans.first, spans.last, strict=True):
                window = slice(at[first], at[last] + 1)
                reopened[first : last + 1] |= not taken[parts, window].any()
            taken[np.ix_(parts, at[reopened])] = True
            if (violated & reopened).any():
                chosen[group] = violated & reopened, np.flatnonzero(reopened)
        return self._with_room(chosen)

    def _find_culprits(self, samples: np.ndarray) -> np.ndarray:
        """For each violated point, the curve that adds most to its error."""
        culprits = np.zeros(self.result.shape, bool)
        for block, model in self.metric.linearise(self.result, samples, exact=True):
            sizes = np.einsum("kpf,kpf->pf", model.errors, model.errors)
            differences = self.result[:, block] - self.source[:, block]
            open_ = sizes > self.limit**2
            while len(at := np.flatnonzero(open_.any(axis=0))):
                worst = (sizes * open_)[:, at].argmax(axis=0)
                slopes = np.einsum("rkcf,cf->rkf", model.motions[..., at], model.positions[:, worst, at])
                shares = np.einsum("rkf,kf->rf", slopes, model.errors[:, worst, at]) * differences[:, at]
                row = (shares * self.metric.moves_points[:, worst]).argmax(axis=0)
                culprits[row, block[at]] = True
                open_[:, at] &= ~self.metric.moves_points[row].T
                open_[worst, at] = False
        return culprits

    def _with_room(self, chosen: dict[GroupFit, tuple[np.ndarray, np.ndarray]]) -> dict[GroupFit, Refit]:
        if not chosen:
            return {}
        wanted = {group: group.channels.samples[own] for group, (_, own) in chosen.items()}
        violations = {group: violated[own] for group, (violated, own) in chosen.items()}
        rooms: dict[GroupFit, list[np.ndarray]] = {group: [] for group in chosen}
        samples = np.unique(np.concatenate([*wanted.values()]))
        for block, model in self.metric.linearise(self.result, samples, exact=True):
            for group, at in wanted.items():
                inside = slice(*at.searchsorted([block[0], block[-1] + 1]))
                if inside.start < inside.stop:
                    rooms[group].append(
                        self._room(group.channels.rows, model, block, at[inside], violations[group][inside])
                    )
        refits = {}
        for group, (violated, own) in chosen.items():
            tolerances = self.limit * self.tolerances[np.ix_(group.channels.rows, wanted[group])]
            room, patience = np.concatenate(rooms[group], axis=2), self._patience(violations[group])
            refits[group] = Refit(violated, partial(band_with_room, group, own, room, tolerances, patience))
        return refits

    def _room(
        self,
        rows: np.ndarray,
        model: Linearisation,
        block: np.ndarray,
        samples: np.ndarray,
        violated: np.ndarray,
    ) -> np.ndarray:
        """Measured from each curve as it is, and at its violations from the source: (2, rows, samples)."""
        at, moved = block.searchsorted(samples), np.flatnonzero(self.metric.moves_points[rows].any(axis=0))
        motions = model.motions[rows].take(at, axis=-1)
        slopes = np.einsum("rkcf,cpf->rkpf", motions, model.positions[:, moved].take(at, axis=-1))
        index = np.ix_(rows, samples)
        differences = self.result[index] - self.source[index]
        undone = differences * violated
        errors = model.errors[:, moved].take(at, axis=-1) - np.einsum("rkpf,rf->kpf", slopes, undone)
        share = min(len(rows), 3) ** SHARING_POWER
        intervals = np.stack([interval(errors, slope, self.limit, share) for slope in slopes], axis=1)
        return intervals * self._patience(violated) + (differences - undone)

    def _patience(self, violated: np.ndarray) -> np.ndarray:
        """The share of its room that each sample still gets."""
        return IMPATIENCE ** np.maximum(0, self.round - np.where(violated, PATIENT_ROUNDS, ROAMING_ROUNDS))
