"""Animation bytes in a .glb, JSON included, beside gltfpack and glTF-Transform at the same true error.

    npm install --prefix PEERS gltfpack @gltf-transform/cli
    python tools/dev.py run benchmarks/file_sizes.py PEERS FILE...

The bound is 1/600 of the skeleton's size, which is 3 mm on a human of 1.8 m. Each peer gets the smallest of
its results that keeps it. Other formats are first exported with a key on every frame.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from keyspline import batch
from keyspline.core.base.settings import SimplifySettings
from support.game_files import rewrite
from support.gltf_player import Player, largest_move

# Each ladder goes from small files to large ones, and the first step that keeps the bound is taken.
RATES = (10, 15, 20, 24, 30, 40, 60, 80, 120)
TOLERANCES = [f"{tolerance:.2g}" for tolerance in np.geomspace(1e-2, 1e-6, 25)]


def gltfpack_ladders(program: Path, source: Path, output: Path) -> Iterator[list[list]]:
    """It drops keys only by resampling. Rotations are 16-bit integers, however many of their bits it uses."""
    common = [program, "-i", source, "-o", output, "-kn", "-noq", "-ar", 16, "-at", 24, "-as", 24]
    yield [[*common, "-af", rate] for rate in RATES]
    yield [[*common, "-af", 0]]


def transform_ladders(program: Path, source: Path, output: Path) -> Iterator[list[list]]:
    yield [[program, "resample", source, output, "--tolerance", tolerance] for tolerance in TOLERANCES]


def best_of(ladders: Iterator[list[list]], source: Player, output: Path, bound: float) -> tuple[int, float]:
    """Bytes and error. Where no setting keeps the bound, those of the most exact one."""

    def measure(command: list) -> tuple[int, float]:
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return Player(output).animation_bytes(with_json=True), largest_move(
            source, Player(output), vertices=False
        )

    found = []
    for ladder in ladders:
        low, high = 0, len(ladder) - 1
        found.append(measure(ladder[high]))
        while low < high:
            middle = (low + high) // 2
            found.append(measure(ladder[middle]))
            low, high = (low, middle) if found[-1][1] <= bound else (middle + 1, high)
    return min(found, key=lambda result: (max(result[1], bound), result[0]))


def dense_copy(path: Path, folder: Path) -> Path:
    if path.suffix in (".glb", ".gltf"):
        return path
    # No key is within so small an error, but for those of constants.
    report = batch.run(path, folder / f"{path.stem}.glb", SimplifySettings(measure="CURVE", max_error=1e-9))
    return Path(str(report.files[0].output))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("peers", type=Path)
    parser.add_argument("files", nargs="+", type=Path)
    options = parser.parse_args()
    programs = options.peers.absolute() / "node_modules" / ".bin"
    print(
        "| File | Source | KeySpline | Distance only | gltfpack | glTF-Transform | Ratios |\n"
        + "|---" * 7
        + "|"
    )
    for path in options.files:
        with tempfile.TemporaryDirectory() as folder:
            dense, output = dense_copy(path, Path(folder)), Path(folder, "output.glb")
            source, results = Player(dense), []
            bound = rewrite(dense, output).errors[0].bound
            # The second is held to little more than the peers are: the vertices, and turns of a radian.
            usual = SimplifySettings(max_distance=bound)
            for settings in (usual, replace(usual, hold_contacts=False, max_angle=1.0, skin_distance=1e-9)):
                rewrite(dense, output, settings)
                results.append((Player(output).animation_bytes(True), largest_move(source, Player(output))))
            for ladders, name in ((gltfpack_ladders, "gltfpack"), (transform_ladders, "gltf-transform")):
                results.append(best_of(ladders(programs / name, dense, output), source, output, bound))
        cells = [f"{size / 1000:.1f} ({error / bound:.2f})" for size, error in results]
        rival = min((size for size, error in results[2:] if error <= bound), default=np.nan)
        ratios = ", ".join(f"{size / rival:.2f}" for size, _ in results[:2])
        print(
            f"| {path.name} | {source.animation_bytes(True) / 1000:.1f} | {' | '.join(cells)} | {ratios} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
