"""Affine maps as arrays (..., 3, 4, frames): three axes and an origin, with frames last for speed."""

import numpy as np

ORIGIN = 3  # the column that holds the translation


def from_matrices(matrices: np.ndarray) -> np.ndarray:
    """From square matrices (..., frames, 4, 4)."""
    return np.ascontiguousarray(np.moveaxis(matrices[..., :3, :], -3, -1))


def to_matrices(maps: np.ndarray) -> np.ndarray:
    matrices = np.zeros((*maps.shape[:-3], maps.shape[-1], 4, 4))
    matrices[..., :3, :], matrices[..., 3, 3] = np.moveaxis(maps, -1, -3), 1
    return matrices


def compose(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    result = np.einsum("...ijf,...jkf->...ikf", outer[..., :ORIGIN, :], inner)
    result[..., ORIGIN, :] += outer[..., ORIGIN, :]
    return result


def apply(maps: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """To positions (points, 3, frames)."""
    return np.einsum("ijf,pjf->pif", maps[:, :ORIGIN], positions) + maps[:, ORIGIN]


def invert(maps: np.ndarray) -> np.ndarray:
    """By cross products, which for many small matrices is several times as fast as LAPACK."""
    x, y, z, origin = np.moveaxis(maps, (-2, -3), (0, 1))
    rows = np.array([np.cross(*pair, axis=0) for pair in ((y, z), (z, x), (x, y))])
    determinants = (rows[0] * x).sum(axis=0)
    rows /= np.where(determinants, determinants, 1)
    shift = -(rows * origin).sum(axis=1, keepdims=True)
    return np.moveaxis(np.concatenate([rows, shift], axis=1), (0, 1), (-3, -2))


def conjugate(maps: np.ndarray, space: np.ndarray) -> np.ndarray:
    """The same motion, seen from the inner space of the maps `space`."""
    return compose(invert(space), compose(maps, space))


def axis_lengths(maps: np.ndarray) -> np.ndarray:
    """Shape (..., 3, frames)."""
    axes = maps[..., :ORIGIN, :]
    return np.sqrt(np.einsum("...caf,...caf->...af", axes, axes))
