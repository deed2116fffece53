"""Solve the values and slopes of given keys for the least error, with no bound."""

import numpy as np

from ..metrics.base import Metric, lengths
from ..progress import Work
from ..solver.joint_keys import JointKeys
from ..solver.joint_system import JointSystem, Priors, Term
from ..take import ABSENT

# All empirical, on CMU takes. Gauss-Newton steps, and iterations of conjugate gradients in each.
STEPS, ITERATIONS = 3, 15
# Past this many tolerances, a residual's weight grows with its length, which shortens the worst.
LARGE_ERROR = 3.0
# It falls again for outliers, such as a swapped marker, so that none pulls harder than one of this length.
OUTLIER = 40.0
# Exact residuals correct the linear ones by at most this much. Further off, the Jacobian is no guide.
LARGEST_CORRECTION = 3.0
# Sparse keys leave larger errors than a bound does, and the priors are weakened to match.
VALUE_PRIOR, OFFSET_PRIOR = 0.5, 0.3
# Metrics of single properties count this much beside one that sees the whole rig.
LOCAL_WEIGHT = 0.3


def solve_least_squares(
    keys: JointKeys, priors: Priors, metrics: list[Metric], values: np.ndarray
) -> Work[JointKeys]:
    """Minimises the weighted squares of all metrics' residuals. `values` are the take's, and are updated.

    The Jacobians stay those of the reference. The first step is linear. Later ones start from exact residuals
    where those are cheap.
    """
    blocks = keys.blocks
    real, system = blocks.rows != ABSENT, JointSystem(keys, np.arange(len(blocks.times)))
    metrics = [metric for metric in metrics if np.isin(metric.rows, blocks.rows).any()]
    priors = Priors(VALUE_PRIOR * priors.value_weights, priors.offsets, OFFSET_PRIOR * priors.offset_weights)
    # Each curve is fitted alone first. From further off, all blocks would correct the same errors at once.
    system.solve([], priors, 1)
    changes = (system.evaluate()[0] - blocks.reference).astype(np.float32)
    terms, shares = [], [1.0 if metric.sees_rig else LOCAL_WEIGHT for metric in metrics]
    for metric, share in zip(metrics, shares, strict=True):
        jacobian = metric.jacobian(blocks.rows, blocks.samples)
        residuals = jacobian.apply(changes)
        terms.append(Term(jacobian, residuals, np.full(residuals[:, 0].shape, share, np.float32)))
    for step in range(STEPS):
        system.solve(terms, priors, ITERATIONS)
        keys.normalise()
        if step < STEPS - 1:
            values[blocks.rows[real][:, None], blocks.samples] = system.evaluate()[0][real]
            for metric, term, share in zip(metrics, terms, shares, strict=True):
                if metric.couples_properties and (step or not metric.is_costly):
                    correction = metric.residuals(values, blocks.samples).astype(np.float32) - term.residuals
                    term.residuals += (
                        correction / np.maximum(lengths(correction) / LARGEST_CORRECTION, 1)[:, None]
                    )
                errors = lengths(term.residuals)
                term.weights = share * np.minimum(
                    np.maximum(errors / LARGE_ERROR, 1), OUTLIER / np.maximum(errors, 1)
                )
        yield (step + 1) / STEPS
    return keys.with_step_slopes(np.zeros(blocks.reference.shape))
