"""Solve the values of all keys together, so that the points of the rig stay where the take has them.

The residuals are linearised about the take. The slopes are a piecewise linear function of the values, so the
cost is minimised by L-BFGS (Liu and Nocedal, 1989), with its gradient taken back through Blender's rule.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

from ...base.arrays import lengths
from ...base.progress import Work
from ...base.take import ABSENT, LOCATION
from ...metrics.base import Metric
from ...solver.problem import Problem
from ..method import Cap
from .handles import FITTED, Chains, behind
from .targets import Targets

# Values in one window, which bounds the memory.
WINDOW_VALUES = 150_000
# All numbers from here on are empirical, on CMU takes. Errors are in tolerances.
# Beside a point's squared error, a foot's has this weight while it moves less than this far in a second. Its
# speed is smoothed over this many seconds.
STILL_WEIGHT, STILL_SPEED, STILL_SECONDS = 18.0, 40.0, 1 / 30
# The weight of a curve's own squared error, which keeps its angles; and that against the pull of locked feet.
CURVE_WEIGHT, LOCKED_CURVE_WEIGHT = 0.08, 1.5
# From this share of the cap on, a point's cost grows with this weight too.
ONSET, STEEPNESS = 0.37, 3.5
# A segment may rise this many times as far as the take climbs along it, and a tolerance or this angle more.
# The rest would be invented motion. The take is first smoothed over this share of a typical segment.
RISE_FACTOR, RISE_ANGLE, RISE_SMOOTHING = 1.3, np.radians(0.5), 0.2
# That is resisted this many times as stiffly as an error.
RISE_STIFFNESS = 1.6
# Exact residuals correct the linear ones by at most this much. Further off, the Jacobian is no guide.
LARGEST_CORRECTION = 10.0
# In the search: the weight of a rig's location, which no other curve makes up for.
SEARCH_LOCATION = 10.0
# With this one, a take gets about as many columns with quaternions as with Euler angles.
SEARCH_QUATERNION = 1.35
# The aims stay near what the keys play with this share of the search's weights.
NEARNESS = 0.15
# Jacobi iterations on the slopes, and iterations of conjugate gradients for the aims.
JACOBI, AIM_ITERATIONS = 5, 8
# Errors above this share of the cap get this many times their weight in each round, up to a limit.
EMPHASISED_SHARE, EMPHASIS, MOST_EMPHASIS = 0.85, 3.0, 100.0
# Not those above this many caps. They are jumps, which need keys, and would only pull other curves aside.
LARGE_EXCESS = 1.8
# A curve is blamed for one if it is off by this share of the furthest curve's error.
BLAMED_SHARE = 0.95
Operator = Callable[[np.ndarray], np.ndarray]


class _Term:
    """One metric's cost on some samples: the squared errors, and more of them toward the cap.

    `weights` are those of the sum of squares that has the same gradient.
    """

    def __init__(
        self,
        metric: Metric,
        blocks: np.ndarray,
        samples: np.ndarray,
        steepness: np.ndarray,
        cap: Cap,
        locked: bool,
    ) -> None:
        self.metric, self.jacobian = metric, metric.jacobian(blocks, samples)
        self._tightening, self._steepness = metric.tightening(samples), steepness[:, samples][metric.part_of]
        self._onset = ONSET * float(cap(metric.quantity, metric.bound) / metric.bound)
        self._correction, self.weights = np.float32(0), np.ones_like(self._tightening)
        # A locked foot keeps the metric's tighter bound. Any other is held by how still it stands.
        if not locked and (is_foot := (self._tightening > 1).any(axis=1, keepdims=True)).any():
            take = metric.take
            steps = gaussian_filter1d(
                take.values[blocks], max(1, STILL_SECONDS * take.fps), order=1, mode="nearest"
            )
            moves = self.jacobian.apply(steps[..., samples] * (blocks != ABSENT)[..., None])
            speeds = lengths(moves) / self._tightening * take.fps
            self.weights = (
                1 + STILL_WEIGHT * is_foot / (1 + (speeds / STILL_SPEED) ** 4)
            ) / self._tightening**2
        self._squares, self._scales = self.weights, np.sqrt(self.weights)

    def update(self, changes: np.ndarray) -> float:
        """The cost of these changes to the curves."""
        self.residuals = self.jacobian.apply(changes) + self._correction
        sizes = lengths(self.residuals) * self._scales
        beyond = np.maximum(sizes - self._onset, 0)
        # An outlier, such as a swapped marker, pulls no harder than an error at the cap.
        pull = self._steepness * (limited := np.minimum(beyond, self._onset))
        self.weights = (1 + pull / (sizes + 1e-9)) * self._squares
        return float((sizes**2 / 2 + pull * (beyond - limited / 2)).sum(dtype=float))

    def correct(self, exact: np.ndarray) -> None:
        excess = exact.astype(np.float32) - self.residuals
        self._correction = (
            excess / np.maximum(lengths(excess) / self._tightening / LARGEST_CORRECTION, 1)[:, None]
        )


class Solver:
    """`played` is what the keys give, for the whole take. `weights` and `aims` are for the search.

    The search sees one curve at a time. So it aims at the curves nearest to the present ones that would put
    the rig's points right, and spends no keys on wiggles that cancel each other (half-quadratic splitting:
    Geman and Yang, 1995).
    """

    def __init__(self, problem: Problem, targets: Targets, cap: Cap, locked: bool) -> None:
        take, rows = problem.prepared.take, targets.rows
        self._targets, self._cap, self._locked = targets, cap, locked
        self.played, self.aims = take.values.copy(), targets.values.copy()
        # The other metrics see single properties, and act through the curves' tolerances.
        self._steepness = {
            metric: np.full((len(metric.parts), len(take.times)), STEEPNESS, np.float32)
            for metric in problem.metrics
            if metric.couples_properties and np.isin(metric.rows, rows).any()
        }
        self._tolerances = problem.tolerances.between[rows]
        self._priors = (LOCKED_CURVE_WEIGHT if locked else CURVE_WEIGHT) / self._tolerances**2
        properties = [take.property_of[row] for row in rows]
        self._blocks = np.full((len(set(properties)), max(len(prop.keyed) for prop in properties)), ABSENT)
        for block, prop in zip(self._blocks, dict.fromkeys(properties), strict=True):
            block[: len(prop.keyed)] = prop.keyed
        angles = [RISE_ANGLE * prop.is_rotation / (1 + (prop.kind == "QUATERNION")) for prop in properties]
        self._slack = np.where(angles, angles, self._tolerances.min(axis=1))
        self._slots = (rows[:, None] == self._blocks.ravel()).argmax(axis=1)
        # Other curves make up for much of a curve's error, so its weight is between its own and its points'.
        self.weights = 1 / self._tolerances
        for samples in np.array_split(np.arange(len(take.times)), 1 + self.aims.size // WINDOW_VALUES):
            self.weights[:, samples] *= np.sqrt(
                self._normal(self._terms(samples), self._priors[:, samples])[1]
            )
        self.weights[[prop.kind == LOCATION and bool(prop.place.bone) for prop in properties]] *= (
            SEARCH_LOCATION
        )
        self.weights[[prop.kind == "QUATERNION" for prop in properties]] *= SEARCH_QUATERNION

    def solve(
        self, keys: Chains, poses: np.ndarray, wanted: np.ndarray, iterations: int, exact: bool
    ) -> Work[None]:
        """Between the main poses around the `wanted` samples. If `exact`, residuals are corrected first."""
        interval, size = poses.cumsum(), max(1, WINDOW_VALUES // len(self.aims))
        steps = np.flatnonzero(np.isin(interval, interval[wanted])[:-1])
        for start in range(0, len(steps), size):
            # Windows overlap by the interval on their border, so that every key is free in one of them.
            inside = np.append(
                np.isin(interval[:-1], interval[steps[max(start - 1, 0) : start + size + 1]]), False
            )
            before, after = behind(inside)[keys.sample], inside[keys.sample]
            which, is_cut = before | after, ~(before | behind(keys.is_last)) | ~(after | keys.is_last)
            part = (
                keys if which.all() else keys.excerpts(which, is_cut[which], (keys.is_last | ~after)[which])
            )
            if which.any():
                self._solve(part, np.flatnonzero(inside | behind(inside)), iterations, exact)
                keys.values[which], keys.slopes[which] = part.values, part.slopes
            yield start / len(steps)
        keys.update_slopes()

    def emphasise(self, excesses: dict[Metric, np.ndarray]) -> np.ndarray:
        """Give more weight to errors near the cap, from `cap_excesses`. Returns each curve's blame for them.

        That is the excess (curves, samples), if the curve is among the furthest off of those that cause it.
        """
        rows, (blame, offsets) = self._targets.rows, np.zeros((2, *self.played.shape), np.float32)
        offsets[rows] = np.abs(self.played[rows] - self._targets.values) / self._tolerances
        for metric, excess in excesses.items():
            far = excess > EMPHASISED_SHARE
            for part in np.flatnonzero(far.any(axis=1)):
                index = np.ix_(metric.rows[metric.moves[:, part]], far[part])
                is_cause = offsets[index] >= BLAMED_SHARE * offsets[index].max(axis=0, initial=0)
                blame[index] = np.maximum(blame[index], is_cause * excess[part, far[part]])
            if (steepness := self._steepness.get(metric)) is not None:
                far &= excess < LARGE_EXCESS
                steepness[far] = np.minimum(EMPHASIS * steepness[far], MOST_EMPHASIS)
        blame = blame[rows] * self._targets.fitted
        self.weights[(blame > 0) & (blame < LARGE_EXCESS)] *= EMPHASIS
        self._priors[blame > 0] *= EMPHASIS
        return blame

    def _solve(self, keys: Chains, samples: np.ndarray, iterations: int, exact: bool) -> None:
        targets, terms, priors = self._targets, self._terms(samples), self._priors[:, samples]
        matrix, reached = keys.sampling(len(targets.rows), targets.times, samples)
        transposed, values = matrix.T.tocsr(), targets.values[:, samples].astype(np.float64)
        reference, (least, most) = values * reached, self._rises(keys, samples)

        def evaluate() -> tuple[np.ndarray, float, np.ndarray]:
            """The curves' deviations, their cost, and its gradient."""
            keys.update_slopes(JACOBI)
            changes = (matrix @ keys.coefficients().ravel()).reshape(values.shape) - reference
            loads = priors * changes
            cost = np.vdot(changes, loads) / 2 + sum(term.update(self._in_blocks(changes)) for term in terms)
            for term in terms:
                loads += self._by_curve(
                    term.jacobian.apply_transposed(term.residuals * term.weights[:, None])
                )
            return changes, float(cost), loads

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            keys.values, keys.slopes = start + scales * step.reshape(2, -1)
            (_, cost, loads), rises = evaluate(), keys.secants() * keys.lengths
            by_coefficients, invented = (
                (transposed @ loads.ravel()).reshape(4, -1),
                rises - rises.clip(least, most),
            )
            by_coefficients[::2] += np.outer([-1, 1], resistance * invented)
            gradients = keys.gradients(by_coefficients, JACOBI)
            return cost + invented @ (resistance * invented) / 2, (scales * gradients).ravel()

        self.played[np.ix_(targets.rows, samples)] = values + evaluate()[0]
        for term in terms if exact else ():
            term.correct(term.metric.residuals(self.played, samples))
        # Each unknown is scaled by the diagonal of the normal matrix.
        sums = (transposed.power(2) @ self._normal(terms, priors)[1].ravel()).reshape(4, -1)
        sums[1::2] *= keys.lengths**2
        diagonal, resistance = (
            sums[:2] + np.roll(sums[2:], 1, axis=1),
            RISE_STIFFNESS * np.minimum(sums[0], sums[2]),
        )
        is_free = (diagonal > 0) & [~keys.pinned, (keys.kind == FITTED) & (keys.style != "LINEAR")]
        start, scales = np.array([keys.values, keys.slopes]), is_free / np.sqrt(diagonal + 1e-30)
        options = {"maxfun": iterations, "maxcor": 5}
        objective(minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options).x)
        changes, _, loads = evaluate()
        self.played[np.ix_(targets.rows, samples)] = values + changes
        changes -= _solve_samples(*self._normal(terms, priors + NEARNESS * self.weights[:, samples]), loads)
        self.aims[:, samples] = values + changes * (~targets.pinned[:, samples] & bool(terms))

    def _terms(self, samples: np.ndarray) -> list[_Term]:
        return [
            _Term(metric, self._blocks, samples, each, self._cap, self._locked)
            for metric, each in self._steepness.items()
        ]

    def _normal(self, terms: list[_Term], priors: np.ndarray) -> tuple[Operator, np.ndarray]:
        """The normal matrix with the terms' present weights, and its diagonal, by (curves, samples)."""
        normals = [term.jacobian.normal_matrix(term.weights) for term in terms]

        def apply(x: np.ndarray) -> np.ndarray:
            return sum((self._by_curve(each.apply(self._in_blocks(x))) for each in normals), priors * x)

        diagonals = (self._by_curve(np.einsum("bddf->bdf", each.find_blocks())) for each in normals)
        return apply, sum(diagonals, priors)

    def _rises(self, keys: Chains, samples: np.ndarray) -> np.ndarray:
        """The least and the most (2, keys) by which each segment may rise."""
        values = self._targets.values[:, samples]
        steps = np.diff(values, prepend=values[:, :1]) * self._targets.fitted[:, samples - 1]
        steps = gaussian_filter1d(steps, RISE_SMOOTHING * np.median(keys.lengths), output=float)
        signs, cells = np.c_[[-1, 1]], keys.curve * len(samples) + samples.searchsorted(keys.sample)
        # Each segment starts below all before it, so that one running minimum serves them all.
        paths = signs * steps.cumsum()
        paths -= (np.ptp(paths) + 1) * np.bincount(cells, minlength=steps.size).cumsum()
        climbs = np.maximum.reduceat(paths - np.minimum.accumulate(paths, axis=1), cells, axis=1)
        own = signs * np.diff(values.take(cells), append=0)
        return signs * (RISE_FACTOR * np.maximum(climbs, own) + self._slack[keys.curve])

    def _in_blocks(self, changes: np.ndarray) -> np.ndarray:
        blocks = np.zeros((self._blocks.size, changes.shape[1]), np.float32)
        blocks[self._slots] = changes
        return blocks.reshape(*self._blocks.shape, -1)

    def _by_curve(self, blocks: np.ndarray) -> np.ndarray:
        return blocks.reshape(self._blocks.size, -1)[self._slots]


def _solve_samples(apply: Operator, diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Preconditioned conjugate gradients, for one small system on each sample at once."""
    solution, direction, previous, diagonal = np.zeros(right.shape), 0.0, 1.0, diagonal + 1e-30
    for _ in range(AIM_ITERATIONS):
        size = (right * right / diagonal).sum(axis=0) + 1e-30
        direction = right / diagonal + size / previous * direction
        image, previous = apply(direction), size
        step = size / ((direction * image).sum(axis=0) + 1e-30)
        solution, right = solution + step * direction, right - step * image
    return solution
