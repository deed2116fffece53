"""Find the inputs, give each an output of its own, and tell which of them need Blender."""

import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from ..core.base.settings import Settings
from ..formats.bvh import HEADER_BYTES, check_header
from ..formats.fbx.tree import needs_importer
from ..formats.gltf.document import check_glb_header
from .options import INPUT_SUFFIXES, OUTPUT_FORMATS, SAME, UsageError
from .outputs import read_record

# A path with one of these was meant as a file, not as a folder.
_NOT_FOLDERS = (".json", ".usd", ".abc", ".dae", ".obj")


def needs_blender(source: Path, output: Path, settings: Settings) -> bool:
    """A file that keeps its format does not, unless a scene has to play it or it is FBX 6."""
    formats = {path.suffix.lower().replace(".gltf", ".glb") for path in (source, output)}
    # Without a root bone, root motion goes on the armature object, which a file need not have.
    needs_scene = settings.source == "VISUAL" or getattr(settings, "root_motion", False)
    if needs_scene or len(formats) > 1 or formats == {".blend"}:
        return True
    return formats == {".fbx"} and needs_importer(source)


def missing_blender() -> str:
    """Why Blender cannot be used here, or nothing if it can."""
    if "bpy" in sys.modules or find_spec("bpy"):
        return ""
    return (
        "Blender's Python module is not installed. glTF and FBX files need none if they keep their format, "
        "which in a folder takes --format same. "
        "The module exists for Python 3.11 (Blender 4.2 and 4.5) and 3.13 (Blender 5.2), "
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


@dataclass(frozen=True)
class Item:
    source: Path
    output: Path | None
    problem: str = ""  # why it cannot be done


def output_format(output: Path, wanted: str | None) -> str:
    implied = _format_of_file(output)
    if implied and wanted not in (None, SAME, implied):
        raise UsageError(f"the format is {wanted}, but the output {output} is a .{implied} file")
    if not implied and not output.is_dir() and (output.exists() or output.suffix.lower() in _NOT_FOLDERS):
        raise UsageError(f"the output must be a .blend, .glb, .gltf or .fbx file, .bvh or a folder: {output}")
    return implied or wanted or OUTPUT_FORMATS[0]


def plan(inputs: list[Path], output: Path, format: str) -> list[Item]:
    found: dict[str, Item] = {}
    for given in inputs:
        for item in _search(given, output) if given.is_dir() else [_single(given, output)]:
            found.setdefault(os.path.realpath(item.source), item)
    items = sorted(found.values(), key=lambda item: item.source)
    if not items:
        where = ", ".join(map(str, inputs)) or "an empty list of inputs"
        raise UsageError(f"there is no {', '.join(INPUT_SUFFIXES)} file in {where}")
    if not _format_of_file(output):
        return _with_distinct_outputs(items, format)
    if len(items) > 1:
        raise UsageError(f"{len(items)} inputs cannot go into the one file {output}; give a folder")
    return [replace(item, output=item.output and output) for item in items]


def _format_of_file(output: Path) -> str | None:
    suffix = output.suffix.lower()[1:]
    return suffix if suffix in OUTPUT_FORMATS and not output.is_dir() else None


def _single(path: Path, folder: Path) -> Item:
    if not os.path.isfile(path):
        return Item(path, None, "it is no regular file" if os.path.exists(path) else "there is no such file")
    if path.suffix.lower() not in INPUT_SUFFIXES:
        return Item(path, None, f"the file type is not one of {', '.join(INPUT_SUFFIXES)}")
    return Item(path, folder / path.name)


def _search(root: Path, output: Path) -> Iterator[Item]:
    """Leaves out hidden files, and what an earlier run wrote into the folders that are searched."""
    real_output = output.resolve()
    seen = {real_output, root.resolve()}
    mixed = real_output == root.resolve()
    unreadable: list[OSError] = []
    for folder, subfolders, names in os.walk(root, onerror=unreadable.append, followlinks=True):
        wanted = []
        for name in sorted(subfolders):
            real = Path(folder, name).resolve()
            if not name.startswith(".") and real not in seen:
                seen.add(real)
                wanted.append(name)
        subfolders[:] = wanted
        for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            if path.suffix.lower() in INPUT_SUFFIXES and not (mixed and _is_derived(path)):
                yield _single(path, output / path.parent.relative_to(root))
    for error in unreadable:
        yield Item(Path(error.filename), None, f"the folder cannot be read: {error.strerror}")


def _is_derived(path: Path) -> bool:
    """Whether an earlier run wrote this file from another input."""
    record = read_record(path)
    return record is not None and Path(record.result.input).name != path.name


def _with_distinct_outputs(items: list[Item], format: str) -> list[Item]:
    """Inputs that share a stem add their type to it, then their folder's name, and at last a number."""

    def path_for(item: Item, stem: str) -> Path:
        kept = item.source.suffix.lower()[1:].replace("bvh", "blend")
        return folders[item] / f"{stem}.{kept if format == SAME else format}"

    def key(item: Item, stem: str) -> str:
        # Windows and macOS do not tell these forms of a name apart.
        return unicodedata.normalize("NFC", str(path_for(item, stem))).casefold()

    folders = {item: item.output.parent for item in items if item.output}
    stems = {item: item.source.stem for item in folders}
    for addition in (lambda path: path.suffix[1:].lower(), lambda path: path.absolute().parent.name):
        added = {item: addition(item.source) for item in stems}
        groups = Counter(key(item, stem) for item, stem in stems.items())
        alike = Counter((key(item, stem), added[item]) for item, stem in stems.items())
        for item, stem in stems.items():
            group = key(item, stem)
            if groups[group] > alike[group, added[item]]:
                stems[item] = f"{stem}_{added[item]}"
    taken: set[str] = set()
    for item, stem in stems.items():
        number = 1
        while key(item, stems[item]) in taken:
            number += 1
            stems[item] = f"{stem}_{number}"
        taken.add(key(item, stems[item]))
    return [replace(item, output=path_for(item, stems[item])) if item in stems else item for item in items]
