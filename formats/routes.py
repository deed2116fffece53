"""What can be told of a file from its first bytes: whether it needs Blender, and whether it is too large."""

import sys
from importlib.util import find_spec
from pathlib import Path

from ..core.settings import LoopSettings, Settings
from .bvh import HEADER_BYTES, check_header
from .fbx.tree import needs_importer
from .gltf.document import check_glb_header

_GLTF = (".glb", ".gltf")


def needs_blender(source: Path, output: Path, settings: Settings) -> bool:
    """glTF to glTF does not, nor does binary FBX to FBX, unless a scene must play or make new clips."""
    suffixes = source.suffix.lower(), output.suffix.lower()
    if settings.source == "VISUAL" or isinstance(settings, LoopSettings):
        return True
    if suffixes == (".fbx", ".fbx"):
        return needs_importer(source)
    return not all(suffix in _GLTF for suffix in suffixes)


def missing_blender() -> str:
    """Why Blender cannot be used here, or nothing if it can."""
    if "bpy" in sys.modules or find_spec("bpy"):
        return ""
    return (
        "Blender's Python module is not installed, and only glTF to glTF and binary FBX to FBX work "
        "without it. It exists for Python 3.11 (Blender 4.2 and 4.5) and 3.13 (Blender 5.2), "
        f"and this is Python {sys.version_info[0]}.{sys.version_info[1]}. "
        'With one of those, pip install ".[blender]", or run blender --background --command keyspline'
    )


def refuse_early(source: Path) -> None:
    """Before a large file is hashed, and before Blender starts."""
    if source.suffix.lower() == ".bvh":
        with source.open("rb") as file:
            check_header(file.read(HEADER_BYTES), source.stat().st_size)
    elif source.suffix.lower() == ".glb":
        check_glb_header(source)
