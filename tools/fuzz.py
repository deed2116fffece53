"""Fuzz one reader with damaged copies of generated files.

python tools/dev.py run tools/fuzz.py glb --minutes 60
"""

import argparse
import itertools
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from support.fuzzing import DAMAGED, try_one

# The files are tiny, so this much processor time or memory for one of them is a fault.
SLOW_SECONDS, MEMORY_BYTES = 20, 3 << 30


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=DAMAGED)
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    outcomes, end = Counter[str](), time.monotonic() + 60 * options.minutes
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(
            lambda _: time.monotonic() < end, itertools.count(options.first_seed)
        ):
            start = time.process_time()
            try:
                outcomes[try_one(options.kind, seed, Path(folder))] += 1
                if (seconds := time.process_time() - start) > SLOW_SECONDS:
                    raise TimeoutError(f"{seconds:.0f} s")
            except Exception as error:
                outcomes["faults"] += 1
                place = traceback.extract_tb(error.__traceback__)[-1]
                print(f"seed {seed}: {Path(place.filename).name}:{place.lineno}: {error!r:.200}", flush=True)
    print(dict(outcomes), f"in {time.process_time():.0f} s of processor time")
    return int(outcomes["faults"] > 0)


if __name__ == "__main__":
    sys.exit(main())
