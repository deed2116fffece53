"""What a run writes: an output for each input, a record of what that was made from, and the plot."""

import hashlib
import json
import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from importlib.util import find_spec
from itertools import chain, count
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..formats.gltf.document import companions_of
from ..formats.safety import hidden_name, writing
from .options import INPUT_SUFFIXES, OUTPUT_FORMATS, REPORT_FORMAT, SAME, FileResult, Task, UsageError

RECORD_VERSION = 1
# A path with one of these was meant as a file, not as a folder.
_NOT_FOLDERS = (".json", ".usd", ".abc", ".dae", ".obj")
CURVES_SHOWN = 4
# Where each file type keeps the name of the program, by which a later run knows its own picture.
_CREATOR_FIELDS = {".png": "Software", ".svg": "Creator"}


@dataclass(eq=False)
class Item:
    source: Path
    output: Path | None
    problem: str = ""  # why it cannot be done
    # Once it is ready for a worker
    task: Task | None = None
    input_digest: str = ""
    size: int = 0
    replaces: bool = False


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
        _name_outputs([item for item in items if item.output], format)
    elif len(items) > 1:
        raise UsageError(f"{len(items)} inputs cannot go into the one file {output}; give a folder")
    elif items[0].output:
        items[0].output = output
    return items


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
    seen, mixed = {output.resolve(), root.resolve()}, output.resolve() == root.resolve()
    unreadable: list[OSError] = []
    for folder, subfolders, names in os.walk(root, onerror=unreadable.append, followlinks=True):
        real = {Path(folder, name).resolve(): name for name in sorted(subfolders)[::-1] if name[0] != "."}
        subfolders[:] = sorted(name for path, name in real.items() if path not in seen)
        seen.update(real)
        for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            record = read_record(path) if mixed else None
            is_derived = record and Path(record.result.input).name != path.name
            if path.suffix.lower() in INPUT_SUFFIXES and not is_derived:
                yield _single(path, output / path.parent.relative_to(root))
    for error in unreadable:
        yield Item(Path(error.filename), None, f"the folder cannot be read: {error.strerror}")


def _name_outputs(items: list[Item], format: str) -> None:
    """Inputs that share a stem add their type to it, then their folder's name, and at last a number."""

    def key(path: Path) -> str:
        # Windows and macOS do not tell these forms of a name apart.
        return unicodedata.normalize("NFC", str(path)).casefold()

    for item in items:
        kept = item.source.suffix.lower().replace("bvh", "blend")
        item.output = item.output.with_suffix(kept if format == SAME else f".{format}")
    for addition in (lambda path: path.suffix[1:].lower(), lambda path: path.absolute().parent.name):
        additions = defaultdict(set)
        for item in items:
            additions[key(item.output)].add(addition(item.source))
        for item in (item for item in items if len(additions[key(item.output)]) > 1):
            item.output = item.output.with_stem(f"{item.output.stem}_{addition(item.source)}")
    taken: set[str] = set()
    for item in items:
        numbered = (item.output.with_stem(f"{item.output.stem}_{number}") for number in count(2))
        item.output = next(path for path in chain([item.output], numbered) if key(path) not in taken)
        taken.add(key(item.output))


@dataclass(frozen=True)
class Record:
    recipe: dict[str, Any]
    input_digest: str
    output_digest: str
    result: FileResult


def fingerprint(path: Path, allow_outside: bool = False) -> tuple[str, int]:
    """The SHA-256 and the size. For a .gltf, those of its buffers and images are joined and added to them."""
    digests, parts = [], [path, *companions_of(path, allow_outside)]
    for part in parts:
        with part.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return "+".join(digests), sum(part.stat().st_size for part in set(parts))


def read_record(output: Path) -> Record | None:
    """None if there is none, or none that this version can read."""
    try:
        data = json.loads(_path_for(output).read_text(encoding="utf-8"))
        known = {field.name for field in fields(FileResult)}
        result = FileResult(**{name: value for name, value in data["result"].items() if name in known})
        record = Record(data["recipe"], data["input_digest"], data["output_digest"], result)
        return record if data["version"] == RECORD_VERSION else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def write_record(output: Path, record: Record) -> None:
    with writing(_path_for(output)) as draft:
        draft.write_text(json.dumps({"version": RECORD_VERSION} | asdict(record)), encoding="utf-8")


def _path_for(output: Path) -> Path:
    return output.with_name(f"{hidden_name(output)}.keyspline")


def check_plot(path: Path) -> None:
    if path.suffix.lower() not in _CREATOR_FIELDS:
        raise UsageError(f"the plot must be a .png or .svg file, not {path}")
    if find_spec("matplotlib") is None:
        raise UsageError('a plot needs Matplotlib: pip install ".[plot]"')


def draw_plot(curves: list[dict[str, Any]], path: Path) -> None:
    """Before and after, of the curves from `reducing.most_changed`, each with its "file"."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 0.5 + 2.2 * len(curves)), layout="constrained")
    rows = figure.subplots(len(curves), 2, squeeze=False, width_ratios=[3, 1])
    for (values, differences), curve in zip(rows, (SimpleNamespace(**data) for data in curves), strict=True):
        values.plot(curve.frames, curve.before, color="0.72", linewidth=3.5, label="before")
        values.plot(curve.frames, curve.after, color="tab:blue", linewidth=1, label="after")
        heights = np.interp(curve.keys, curve.frames, curve.after)
        values.plot(curve.keys, heights, "o", color="tab:orange", markersize=3.5, label="keys")
        title = f"{Path(curve.file).name}: {curve.name}, keys: {len(curve.keys):,}"
        values.set_title(title, loc="left", fontsize=10, parse_math=False)
        values.set_ylabel(curve.unit)
        difference = np.subtract(curve.after, curve.before)
        differences.plot(curve.frames, difference, color="tab:red", linewidth=0.8)
        differences.set_title(f"difference, at most {np.abs(difference).max():.3g} {curve.unit}", fontsize=10)
    for axes in rows[-1]:
        axes.set_xlabel("frame")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    with writing(path) as draft:
        figure.savefig(draft, dpi=110, metadata={_CREATOR_FIELDS[path.suffix.lower()]: REPORT_FORMAT})
