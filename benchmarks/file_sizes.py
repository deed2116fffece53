"""Animation bytes in a .glb, JSON included, beside gltfpack and glTF-Transform at the same true error.

    npm install --prefix PEERS gltfpack @gltf-transform/cli
    python tools/dev.py run benchmarks/file_sizes.py PEERS FILE...

The bound is 1/600 of the skeleton's size, which is 3 mm on a human of 1.8 m. Each peer gets the smallest of
its results that keeps it. Other formats are first exported with a key on every frame.

The last columns are after meshopt and Brotli, less the size of the same file without its animations.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from keyspline import batch
from keyspline.core.base.settings import SimplifySettings
from support.game_files import rewrite
from support.gltf_player import Player, largest_move

# Each ladder goes from small files to large ones, and the first step that keeps the bound is taken.
RATES = (10, 15, 20, 24, 30, 40, 60, 80, 120)
TOLERANCES = [f"{tolerance:.2g}" for tolerance in np.geomspace(1e-2, 1e-6, 25)]
EXACT = ["-kn", "-af", 0, "-ar", 16, "-at", 24, "-as", 24]
BROTLI = "console.log(require('zlib').brotliCompressSync(require('fs').readFileSync(process.argv[1])).length)"


def run(*command: object) -> str:
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout


def packed(program: Path, path: Path, source: Player, bits: int) -> tuple[int, float]:
    """The bytes after meshopt and Brotli, and the error once it is unpacked. Rotations get these bits."""
    small, plain = path.with_name("packed.glb"), path.with_name("unpacked.glb")
    run(program, "-i", path, "-o", small, "-cc", "-kn", "-af", 0, "-ar", bits)
    run(program, "-i", small, "-o", plain, "-noq", *EXACT)
    return int(run("node", "-e", BROTLI, small)), largest_move(source, Player(plain), vertices=False)


def packed_without_animation(program: Path, source: Player, folder: Path) -> int:
    (folder / "still.bin").write_bytes(source.binary)
    buffers = [{"uri": "still.bin", "byteLength": len(source.binary)}]
    (folder / "still.gltf").write_text(json.dumps(source.json | {"animations": [], "buffers": buffers}))
    run(program, "-i", folder / "still.gltf", "-o", folder / "still.glb", "-cc", "-kn")
    return int(run("node", "-e", BROTLI, folder / "still.glb"))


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
        run(*command)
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
        return Path(shutil.copy(path, folder))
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
    titles = ["File", "Source", "KeySpline", "Quantized", "gltfpack", "glTF-Transform"]
    titles += ["Packed: gltfpack", "Packed: after KeySpline"]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for path in options.files:
        with tempfile.TemporaryDirectory() as name:
            folder, gltfpack = Path(name), programs / "gltfpack"
            dense, output, ours = dense_copy(path, folder), folder / "output.glb", folder / "ours.glb"
            source, results = Player(dense), []
            for target, quantize in ((ours, False), (output, True)):
                bound = rewrite(dense, target, quantize=quantize).errors[0].bound
                results.append((Player(target).animation_bytes(True), largest_move(source, Player(target))))
            for ladders, peer in ((gltfpack_ladders, "gltfpack"), (transform_ladders, "gltf-transform")):
                results.append(best_of(ladders(programs / peer, dense, output), source, output, bound))
            still = packed_without_animation(gltfpack, source, folder)
            for unpacked in (dense, ours):
                # Each gets the fewest bits that keep the bound.
                for bits in range(8, 17):
                    size, error = packed(gltfpack, unpacked, source, bits)
                    if error <= bound:
                        break
                results.append((size - still, error))
        cells = [f"{size / 1000:.1f} ({error / bound:.2f})" for size, error in results]
        print(
            f"| {path.name} | {source.animation_bytes(True) / 1000:.1f} | {' | '.join(cells)} |", flush=True
        )


if __name__ == "__main__":
    main()
