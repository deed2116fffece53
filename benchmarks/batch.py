"""Time a library of takes with one job and with several, and check that the keys are equal.

python tools/dev.py run benchmarks/batch.py [FOLDER] [--jobs 2]
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from keyspline.batch import BatchReport, Options, run

LEAST_SPEED_UP = 1.6  # with two jobs


def keys_in(path: str) -> list[bytes]:
    import bpy

    from keyspline.animation.curves.keyframes import POINTS, Keyframes
    from keyspline.formats.scene.loading import all_curves

    bpy.ops.wm.open_mainfile(filepath=path, use_scripts=False)
    return [Keyframes.of(curve)[name].tobytes() for curve in all_curves() for name in POINTS]


def have_equal_keys(first: BatchReport, second: BatchReport) -> bool:
    pairs = zip(first.files, second.files, strict=True)
    return all(keys_in(str(one.output)) == keys_in(str(other.output)) for one, other in pairs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    if not Path(arguments.folder).is_dir():
        parser.error(f"{arguments.folder} is not a folder of takes")
    with tempfile.TemporaryDirectory() as folder:
        reports = []
        for name, jobs in (("one", 1), ("several", arguments.jobs)):
            report = run(arguments.folder, Path(folder, name), options=Options(jobs=jobs))
            reports.append(report)
            print(f"{jobs} jobs: {report.seconds:.1f} s, {report.totals()}", flush=True)
        equal = all(report.ok for report in reports) and have_equal_keys(*reports)
    speed_up = reports[0].seconds / reports[1].seconds
    print(f"{speed_up:.2f} times as fast on {os.cpu_count()} cores; keys {'equal' if equal else 'DIFFER'}")
    return 0 if equal and speed_up >= LEAST_SPEED_UP else 1


if __name__ == "__main__":
    sys.exit(main())
