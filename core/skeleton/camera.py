"""Where a camera shows the points of the world, and how much it blurs them."""

from dataclasses import dataclass

import numpy as np

from . import affine
from .nodes import NO_NODE

# The rows of `Camera.settings`. Lengths on the sensor are in millimetres. SCALE is an orthographic camera's.
FOCAL_LENGTH, SENSOR, SHIFT_X, SHIFT_Y, SCALE, FOCUS, F_STOP = range(7)
# An orthographic camera has no horizon, and sees as far as this many times its nearest depth.
ORTHOGRAPHIC_DEPTH = 50


@dataclass(frozen=True, eq=False)
class Camera:
    """It looks down its node's negative Z axis."""

    node: int
    rows: np.ndarray  # (7,): the curve of each setting, or ABSENT
    settings: np.ndarray  # (7, samples): where there is no curve
    near: np.ndarray  # (samples,): the least depth that counts
    resolution: tuple[float, float]
    fitted_pixels: float  # along the side that the sensor's size gives
    is_orthographic: bool = False
    blurs: bool = False
    focus_node: int = NO_NODE

    def state(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The settings (7, samples), given the take's values on those samples."""
        return np.where(self.rows[:, None] >= 0, values[self.rows], self.settings[:, samples])

    def view(self, worlds: np.ndarray) -> np.ndarray:
        """Its matrix (3, 4, samples), without scale."""
        view = worlds[self.node].astype(np.float64)
        view[:, : affine.ORIGIN] /= np.maximum(affine.axis_lengths(view), 1e-30)
        return view

    def scenery(self, view: np.ndarray, state: np.ndarray, samples: np.ndarray, side: int) -> np.ndarray:
        """Homogeneous points (2 * side ** 2, 4, samples) on a grid over the picture, near and far."""
        grid = np.stack(np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2), axis=-1).reshape(-1, 2, 1)
        across = grid * np.c_[list(self.resolution)] / self.fitted_pixels + state[[SHIFT_X, SHIFT_Y]]
        local, near = np.ones((2, len(grid), 4, len(samples))), self.near[samples]
        if self.is_orthographic:
            local[:, :, :2], local[0, :, 2], local[1, :, 2] = (
                across * state[SCALE],
                -near,
                -ORTHOGRAPHIC_DEPTH * near,
            )
        else:
            local[:, :, :2], local[:, :, 2] = across * state[SENSOR] / state[FOCAL_LENGTH], -1
            local[0, :, 3], local[1, :, 3] = 1 / near, 0
        points = local.reshape(-1, 4, len(samples))
        return np.concatenate([np.einsum("kcf,pcf->pkf", view, points), points[:, 3:]], axis=1)

    def project(self, view: np.ndarray, state: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Pixels (points, 2, samples) from the centre of the picture."""
        local = np.einsum("kcf,pcf->pkf", affine.invert(view), points)
        if self.is_orthographic:
            across = local[:, :2] / state[SCALE]
        else:
            across = local[:, :2] / np.maximum(-local[:, 2:], 1e-9) * state[FOCAL_LENGTH] / state[SENSOR]
        return (across - state[[SHIFT_X, SHIFT_Y]]) * self.fitted_pixels

    def focus(self, view: np.ndarray, state: np.ndarray, worlds: np.ndarray) -> np.ndarray:
        if self.focus_node == NO_NODE:
            return state[FOCUS]
        offset = worlds[self.focus_node, :, affine.ORIGIN] - view[:, affine.ORIGIN]
        return np.abs((offset * view[:, 2]).sum(axis=0))

    def blur(self, state: np.ndarray, focus: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The thin lens's signed circle of confusion (2, samples) in pixels, near and at infinity."""
        aperture = state[FOCAL_LENGTH] / 1000 / np.maximum(state[F_STOP], 0.01)
        defocus = 1 / np.maximum(focus, 1e-4) - np.outer([1, 0], 1 / self.near[samples])
        return aperture * defocus * state[FOCAL_LENGTH] / state[SENSOR] * self.fitted_pixels
