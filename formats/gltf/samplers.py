"""Animation samplers, stored and evaluated as the glTF 2.0 specification says (its Appendix C)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .document import Document

TRANSLATION, ROTATION, SCALE, WEIGHTS = "translation", "rotation", "scale", "weights"
STEP, LINEAR, CUBIC = "STEP", "LINEAR", "CUBICSPLINE"


@dataclass(frozen=True, eq=False)
class Sampler:
    path: str
    interpolation: str
    times: np.ndarray  # (keys,), in seconds
    values: np.ndarray  # (keys, components); a rotation is x, y, z, w
    tangents: np.ndarray | None = None  # (2, keys, components): in and out, per second

    @classmethod
    def read(cls, document: Document, entry: dict[str, Any], path: str) -> "Sampler":
        times, output = document.read(entry["input"])[:, 0], document.read(entry["output"])
        interpolation = entry.get("interpolation", LINEAR)
        if interpolation != CUBIC:
            return cls(path, interpolation, times, output.reshape(len(times), -1))
        triples = output.reshape(len(times), 3, -1).swapaxes(0, 1)
        return cls(path, CUBIC, times, triples[1], triples[::2])

    def write(self, document: Document) -> dict[str, Any]:
        output = self.values
        if self.tangents is not None:
            output = np.stack([self.tangents[0], self.values, self.tangents[1]], axis=1)
        return {
            "input": document.add(self.times[:, None], with_range=True),
            "output": document.add(output.reshape(-1, 1 if self.path == WEIGHTS else output.shape[-1])),
            "interpolation": self.interpolation,
        }

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Values (len(times), components)."""
        key = np.clip(np.searchsorted(self.times, times, side="right") - 1, 0, None)
        if self.interpolation == STEP or len(self.times) == 1:
            return self.values[key]
        key = np.minimum(key, len(self.times) - 2)
        length = np.maximum(self.times[key + 1] - self.times[key], 1e-30)[:, None]
        t = np.clip((times - self.times[key])[:, None] / length, 0, 1)
        start, end = self.values[key], self.values[key + 1]
        if self.tangents is not None:
            leaving, arriving = length * self.tangents[1, key], length * self.tangents[0, key + 1]
            result = (
                start + t * t * (3 - 2 * t) * (end - start) + t * (1 - t) * ((1 - t) * leaving - t * arriving)
            )
        elif self.path == ROTATION:
            dot = (start * end).sum(axis=1, keepdims=True)
            angle = np.maximum(np.arccos(np.minimum(np.abs(dot), 1)), 1e-9)
            result = (np.sin(angle * (1 - t)) * start + np.copysign(np.sin(angle * t), dot) * end) / np.sin(
                angle
            )
        else:
            result = start + t * (end - start)
        return result / np.linalg.norm(result, axis=1, keepdims=True) if self.path == ROTATION else result
