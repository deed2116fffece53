"""A whole run: plan, hand the files to workers, publish what they wrote, and report."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..core.base.settings import Settings, SimplifySettings, options_of
from ..core.jobs.table import JOBS, job_of
from ..formats import safety
from ..formats.fbx.tree import needs_importer
from ..formats.safety import FileError
from . import outputs
from .options import REPORT_FORMAT, Answer, BatchReport, FileResult, Options, PathLike, Task, UsageError
from .outputs import Item, fingerprint
from .workers import run_here, run_on_cluster

# Called now and then with the finished files, the number of files, and the share of the work that is done.
Progress = Callable[[list[FileResult], int, float], None]

# A report or a picture says within this many bytes that KeySpline wrote it.
HEADER_BYTES = 2048
NO_BLENDER = (
    "Blender's Python module is not installed. glTF and FBX files need none if they keep their format, "
    "which in a folder takes --format same. "
    "The module exists for Python 3.11 (Blender 4.2 and 4.5) and 3.13 (Blender 5.2), "
    f"and this is Python {sys.version_info[0]}.{sys.version_info[1]}. "
    'With one of those, pip install ".[blender]", or run blender --background --command keyspline'
)


def run(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    settings: Settings | None = None,
    options: Options | None = None,
    progress: Progress | None = None,
) -> BatchReport:
    """Do what the command line does. The type of `settings` chooses the command.

    The files are opened in other processes, so the caller's Blender scene is not touched. A file
    that fails is listed in the report; a run that cannot start raises UsageError.
    """
    settings, options = settings or SimplifySettings(), options or Options()
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else [Path(each) for each in inputs]
    recipe = _recipe(settings, options, outputs.output_format(Path(output), options.format))
    items = outputs.plan(paths, Path(output), recipe["format"])
    _check_side_files(options, items)
    batch = _Batch(items, settings, recipe, options)
    try:
        batch.work(progress or (lambda *_: None))
    except KeyboardInterrupt:
        raise KeyboardInterrupt(batch.finish()) from None  # with the report of what was finished
    return batch.finish()


def needs_blender(source: Path, output: Path, settings: Settings) -> bool:
    """A file that keeps its format does not, unless a scene has to play it or it is FBX 6."""
    formats = {path.suffix.lower().replace(".gltf", ".glb") for path in (source, output)}
    # Without a root bone, root motion goes on the armature object, which a file need not have.
    needs_scene = settings.source == "VISUAL" or getattr(settings, "root_motion", False)
    if needs_scene or len(formats) > 1 or formats == {".blend"}:
        return True
    return formats == {".fbx"} and needs_importer(source)


def _recipe(settings: Settings, options: Options, format: str) -> dict[str, Any]:
    if not isinstance(settings, kinds := tuple(job.settings for job in JOBS)):
        raise UsageError(f"settings must be one of {', '.join(k.__name__ for k in kinds)}, not {settings!r}")
    command = job_of(settings).command
    if options.actions and settings.source == "VISUAL":
        raise UsageError("actions cannot be chosen with the visual source, which bakes what the scene plays")
    for name, added in {"keep_original": "the original", "ik_feet": "controls and constraints"}.items():
        if name in options_of(settings) and getattr(settings, name) and format != "blend":
            raise UsageError(f"{name} needs a .blend output: other files have no place for {added}")
    if options.tolerance_scale != 1 and getattr(settings, "target", None) != "ERROR":
        raise UsageError("tolerance_scale needs simplify with an error as its target")
    if format == "bvh" and command not in ("clean", "make-loop"):
        raise UsageError(f"BVH cannot hold the sparse keys of {command}; only clean and make-loop write it")
    if format == "bvh" and needs_blender(Path("in.bvh"), Path("out.bvh"), settings):
        raise UsageError("BVH keeps its hierarchy, so it cannot take the visual source or root motion")
    values = {name: value for name, value in asdict(settings).items() if name != "scope"}
    patterns = {name: list(getattr(options, name)) for name in ("objects", "bones", "actions")}
    more = {name: getattr(options, name) for name in ("scale", "encoding", "tolerance_scale", "quantize")}
    return {"command": command, "settings": values, "patterns": patterns, "format": format} | more


def _check_side_files(options: Options, items: list[Item]) -> None:
    """Find out before the work that the report or the picture could not be written after it."""
    taken = {path.resolve() for item in items for path in (item.source, item.output) if path}
    if options.plot:
        outputs.check_plot(Path(options.plot))
    for path in (Path(each) for each in (options.report, options.plot) if each):
        if path.resolve() in taken or path.is_dir():
            raise UsageError(f"{path} cannot hold a report or picture: it is a folder, or a file of this run")
        taken.add(path.resolve())
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise UsageError(f"{path} cannot be written, because {folder} is not a folder with write access")
        if path.is_file() and not options.overwrite:
            with path.open("rb") as file:
                header = file.read(HEADER_BYTES)
            if header and REPORT_FORMAT.encode() not in header:
                raise UsageError(f"{path} exists and is not from an earlier run; --overwrite replaces it")


class _Batch:
    def __init__(self, items: list[Item], settings: Settings, recipe: dict, options: Options) -> None:
        self._items, self._settings, self._recipe, self._options = items, settings, recipe, options
        self._sources = {item.source.resolve() for item in items}
        self._results: dict[Item, FileResult] = {}
        self._curves: list[dict[str, Any]] = []
        self._new_folders: set[Path] = set()
        self._start = time.perf_counter()

    def work(self, progress: Progress) -> None:
        try:
            for item in self._items:
                with self._failing(item):
                    self._prepare(item)
            # The long files go first, so that no worker is left alone with one at the end.
            if ready := sorted((item for item in self._items if item.task), key=lambda item: -item.size):
                self._dispatch(ready, progress)
            progress(list(self._results.values()), len(self._items), 1.0)
        finally:
            for item in (item for item in self._items if item.task):
                safety.discard(Path(item.task.draft))
            for folder in sorted(self._new_folders, reverse=True):
                with suppress(OSError):
                    folder.rmdir()  # only those that stayed empty

    def finish(self) -> BatchReport:
        files = [self._results.get(item) or _result(item, "cancelled") for item in self._items]
        seconds = round(time.perf_counter() - self._start, 3)
        report = BatchReport(self._recipe, files, seconds, plotted=bool(self._curves))
        if self._options.report and not self._options.dry_run:
            with safety.writing(Path(self._options.report)) as draft:
                draft.write_text(json.dumps(report.to_json(), indent=2) + "\n", encoding="utf-8")
        if self._options.plot and self._curves:
            outputs.draw_plot(self._curves, Path(self._options.plot))
        return report

    @contextmanager
    def _failing(self, item: Item) -> Iterator[None]:
        try:
            yield
        except (FileError, OSError) as error:
            parts = [getattr(error, name, None) for name in ("strerror", "filename")]
            cause = ": ".join(map(str, filter(None, parts))) or str(error)
            self._results[item] = _result(item, "failed", cause)

    def _prepare(self, item: Item) -> None:
        """Give it a task, or its result if it needs none."""
        options, output = self._options, item.output
        if output is None:
            raise FileError(item.problem)
        if self._recipe["format"] == "bvh" and item.source.suffix.lower() != ".bvh":
            raise FileError("only a BVH file can be written as BVH")
        item.input_digest, item.size = fingerprint(item.source, outside := options.allow_outside_files)
        item.replaces = os.path.lexists(output)
        if item.replaces and (old := self._finished_earlier(item)):
            self._results[item] = replace(old, status="skipped", input=str(item.source), output=str(output))
            return
        if options.dry_run:
            self._results[item] = _result(item, "planned")
            return
        self._new_folders.update(folder for folder in output.absolute().parents if not folder.exists())
        output.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(output.parent, os.W_OK):
            raise FileError(f"the folder {output.parent} cannot be written to")
        safety.discard_stale(output)
        names = str(item.source.absolute()), str(safety.draft_for(output.absolute())), output.stem
        item.task = Task(*names, self._recipe, options.timeout, bool(options.plot), outside)

    def _finished_earlier(self, item: Item) -> FileResult | None:
        """For an output that exists: its result if it can stay, None if it may be replaced."""
        options, output = self._options, item.output
        in_place = output.resolve() == item.source.resolve()
        if output.is_dir():
            raise FileError(f"its output {output} is a folder")
        if output.resolve() in self._sources and not in_place:
            raise FileError(f"its output {output} is another input")
        if in_place and not options.overwrite_inputs:
            raise FileError("its output is the file itself; --overwrite-inputs allows that")
        may_replace = options.overwrite or in_place
        record = outputs.read_record(output) if options.resume else None
        if not record or record.output_digest != fingerprint(output)[0]:
            if may_replace:
                return None
            if not options.resume:
                raise FileError(f"{output} exists; --resume keeps finished files, --overwrite replaces them")
            cause = "was changed after it was written" if record else "exists, and no earlier run wrote it"
            raise FileError(f"{output} {cause}; --overwrite replaces it")
        same_input = in_place or record.input_digest == item.input_digest
        if not same_input and not may_replace and Path(record.result.input).name != item.source.name:
            raise FileError(f"{output} was made from {record.result.input}; --overwrite replaces it")
        # An earlier release did not record the settings that came later, and ran as their defaults do.
        defaults = _recipe(type(self._settings)(), Options(), self._recipe["format"])
        settings = defaults["settings"] | record.recipe.get("settings", {})
        is_same = defaults | record.recipe | {"settings": settings} == self._recipe
        return record.result if same_input and is_same else None

    def _dispatch(self, items: list[Item], progress: Progress) -> None:
        address = self._options.scheduler
        if not (address or "bpy" in sys.modules or find_spec("bpy")):
            stuck = [item for item in items if needs_blender(item.source, item.output, self._settings)]
            self._results |= {item: _result(item, "failed", NO_BLENDER) for item in stuck}
            if not (items := [item for item in items if item not in self._results]):
                raise UsageError(NO_BLENDER)
        tasks, total, finished = [item.task for item in items], sum(item.size for item in items) or 1, 0
        events = run_on_cluster(tasks, address) if address else run_here(tasks, self._options.jobs)
        with closing(events):
            for answers, shares in events:
                for index, answer in answers.items():
                    with self._failing(items[index]):
                        self._accept(items[index], answer)
                    safety.discard(Path(tasks[index].draft))
                    finished += items[index].size
                started = sum(items[index].size * share for index, share in shares.items())
                progress(list(self._results.values()), len(self._items), (finished + started) / total)

    def _accept(self, item: Item, answer: Answer) -> None:
        draft, curves = Path(item.task.draft), answer.pop("curves", [])
        result = _result(item, **answer)
        if result.status == "done":
            if not item.replaces and os.path.lexists(item.output):
                raise FileError(f"something else wrote {item.output} in the meantime")
            digest, size = fingerprint(draft)
            result = replace(result, bytes_before=item.size, bytes_after=size)
            # The record goes first: without its output it is harmless, and the reverse blocks a resume.
            outputs.write_record(item.output, outputs.Record(self._recipe, item.input_digest, digest, result))
            safety.publish(draft, item.output)
            self._curves += [curve | {"file": result.input} for curve in curves]
            self._curves.sort(key=lambda curve: (-curve["change"], curve["file"]))
            del self._curves[outputs.CURVES_SHOWN :]
        self._results[item] = result


def _result(item: Item, status: str, message: str = "", **figures: Any) -> FileResult:
    output = str(item.output) if item.output else None
    return FileResult(str(item.source), output, status, message, **figures)
