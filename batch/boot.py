"""The script that a worker process runs.

It loads the package from where this file lies, because a checkout can have any folder name and an
extension is not on Python's path.
"""

import importlib.util
import sys
from pathlib import Path

if __name__ == "__main__":
    root = Path(__file__).resolve().parent.parent
    spec = importlib.util.spec_from_file_location("keyspline", root / "__init__.py")
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    importlib.import_module(".batch.processing", spec.name).serve(Path(sys.argv[-1]))
