"""A whole run: plan, hand the files to workers, publish what they wrote, and report."""

import json
import os
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ..core.base.settings import Settings, SimplifySettings, options_of
from ..formats.errors import FileError
from . import outputs, plot
from .cluster import run_on_cluster
from .options import (
    REPORT_FORMAT,
    Answer,
    BatchReport,
    FileResult,
    Options,
    PathLike,
    Recipe,
    Task,
    UsageError,
    command_of,
)
from .planning import Item, missing_blender, needs_blender, output_format, plan, refuse_early
from .workers import run_here

# Called now and then with the finished files, the number of files, and the share of the work that is done.
Progress = Callable[[list[FileResult], int, float], None]

# A report or a picture says within this many bytes that KeySpline wrote it.
HEADER_BYTES = 2048


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with what was finished before it."""

    def __init__(self, report: BatchReport) -> None:
        super().__init__()
        self.report = report


@dataclass(frozen=True)
class _Job:
    item: Item
    output: Path
    task: Task
    input_digest: str
    size: int
    replaces: bool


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
    options = options or Options()
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else [Path(each) for each in inputs]
    recipe = _recipe(settings or SimplifySettings(), options, output_format(Path(output), options.format))
    items = plan(paths, Path(output), recipe.format)
    _check_side_files(options, items)
    batch = _Batch(items, recipe, options, progress or (lambda *_: None))
    try:
        batch.work()
    except KeyboardInterrupt:
        raise Interrupted(batch.finish()) from None
    return batch.finish()


def _recipe(settings: Settings, options: Options, format: str) -> Recipe:
    command = command_of(settings)
    values = {name: value for name, value in asdict(settings).items() if name != "scope"}
    patterns = {name: list(getattr(options, name)) for name in ("objects", "bones", "actions")}
    if options.actions and settings.source == "VISUAL":
        raise UsageError("actions cannot be chosen with the visual source, which bakes what the scene plays")
    if settings.keep_original and "keep_original" in options_of(settings) and format != "blend":
        raise UsageError("keep_original needs a .blend output: other files have no place for the original")
    if options.tolerance_scale != 1 and getattr(settings, "target", None) != "ERROR":
        raise UsageError("tolerance_scale needs simplify with an error as its target")
    if format == "bvh" and command not in ("clean", "make-loop"):
        raise UsageError(f"BVH cannot hold the sparse keys of {command}; only clean and make-loop write it")
    if format == "bvh" and needs_blender(Path("in.bvh"), Path("out.bvh"), settings):
        raise UsageError("BVH keeps its hierarchy, so it cannot take the visual source or root motion")
    more = options.scale, options.encoding, options.tolerance_scale, options.quantize
    return Recipe(command, values, patterns, format, *more)


def _check_side_files(options: Options, items: list[Item]) -> None:
    """Find out before the work that the report or the picture could not be written after it."""
    taken = {path.resolve() for item in items for path in (item.source, item.output) if path}
    if options.plot:
        plot.check(Path(options.plot))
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
    def __init__(self, items: list[Item], recipe: Recipe, options: Options, progress: Progress) -> None:
        self._items, self._recipe, self._options, self._progress = items, recipe, options, progress
        self._sources = {item.source.resolve() for item in items}
        self._results: dict[Item, FileResult] = {}
        self._curves: list[dict[str, Any]] = []
        self._new_folders: set[Path] = set()
        self._start = time.perf_counter()

    def work(self) -> None:
        jobs = []
        try:
            for item in self._items:
                try:
                    jobs += self._prepare(item)
                except (FileError, OSError) as error:
                    self._settle(item, "failed", message=_describe(error))
            if jobs:
                # The long files go first, so that no worker is left alone with one at the end.
                self._dispatch(sorted(jobs, key=lambda job: -job.size))
            self._progress(list(self._results.values()), len(self._items), 1.0)
        finally:
            for job in jobs:
                outputs.discard(Path(job.task.draft))
            for folder in sorted(self._new_folders, reverse=True):
                with suppress(OSError):
                    folder.rmdir()  # only those that stayed empty

    def finish(self) -> BatchReport:
        for item in self._items:
            if item not in self._results:
                self._settle(item, "cancelled")
        files = [self._results[item] for item in self._items]
        seconds = round(time.perf_counter() - self._start, 3)
        report = BatchReport(asdict(self._recipe), files, seconds, plotted=bool(self._curves))
        if self._options.report and not self._options.dry_run:
            with outputs.writing(Path(self._options.report)) as draft:
                draft.write_text(json.dumps(report.to_json(), indent=2) + "\n", encoding="utf-8")
        if self._options.plot and self._curves:
            plot.draw(self._curves, Path(self._options.plot))
        return report

    def _prepare(self, item: Item) -> list[_Job]:
        """The file's job, or none if it is settled already."""
        options, output = self._options, item.output
        if output is None:
            raise FileError(item.problem)
        if self._recipe.format == "bvh" and item.source.suffix.lower() != ".bvh":
            raise FileError("only a BVH file can be written as BVH")
        refuse_early(item.source)
        outside, exists = options.allow_outside_files, os.path.lexists(output)
        input_digest = outputs.digest(item.source, outside)
        if exists and (earlier := self._finished_earlier(item, output, input_digest)):
            paths: dict[str, Any] = {"input": str(item.source), "output": str(output)}
            self._results[item] = replace(earlier, status="skipped", **paths)
            return []
        if options.dry_run:
            self._settle(item, "planned")
            return []
        self._new_folders.update(folder for folder in output.absolute().parents if not folder.exists())
        output.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(output.parent, os.W_OK):
            raise FileError(f"the folder {output.parent} cannot be written to")
        outputs.discard_stale(output)
        source, draft = str(item.source.absolute()), str(outputs.draft_for(output.absolute()))
        task = Task(source, draft, self._recipe, options.timeout, bool(options.plot), output.stem, outside)
        return [_Job(item, output, task, input_digest, outputs.size(item.source, outside), exists)]

    def _finished_earlier(self, item: Item, output: Path, input_digest: str) -> FileResult | None:
        """For an output that exists: its result if it can stay, None if it may be replaced."""
        options = self._options
        in_place = output.resolve() == item.source.resolve()
        if output.is_dir():
            raise FileError(f"its output {output} is a folder")
        if output.resolve() in self._sources and not in_place:
            raise FileError(f"its output {output} is another input")
        if in_place and not options.overwrite_inputs:
            raise FileError("its output is the file itself; --overwrite-inputs allows that")
        may_replace = options.overwrite or in_place
        record = outputs.read_record(output) if options.resume else None
        if not record or record.output_digest != outputs.digest(output):
            if may_replace:
                return None
            if not options.resume:
                raise FileError(f"{output} exists; --resume keeps finished files, --overwrite replaces them")
            cause = "was changed after it was written" if record else "exists, and no earlier run wrote it"
            raise FileError(f"{output} {cause}; --overwrite replaces it")
        same_input = in_place or record.input_digest == input_digest
        if not same_input and not may_replace and Path(record.result.input).name != item.source.name:
            raise FileError(f"{output} was made from {record.result.input}; --overwrite replaces it")
        return record.result if same_input and self._is_same_recipe(record.recipe) else None

    def _is_same_recipe(self, earlier: dict[str, Any]) -> bool:
        """An earlier release did not record the settings that came later, and ran as their defaults do."""
        defaults = _recipe(type(self._recipe.job_settings())(), Options(), self._recipe.format).settings
        settings = defaults | earlier.get("settings", {})
        later = {"tolerance_scale": 1.0, "quantize": False}
        return later | earlier | {"settings": settings} == asdict(self._recipe)

    def _dispatch(self, jobs: list[_Job]) -> None:
        options, settings = self._options, self._recipe.job_settings()
        if not options.scheduler and (cause := missing_blender()):
            stuck = [job for job in jobs if needs_blender(job.item.source, job.output, settings)]
            if stuck == jobs:
                raise UsageError(cause)
            for job in stuck:
                self._settle(job.item, "failed", message=cause)
            jobs = [job for job in jobs if job not in stuck]
        tasks = [job.task for job in jobs]
        address = options.scheduler
        events = run_on_cluster(tasks, address) if address else run_here(tasks, options.jobs)
        total, finished = sum(job.size for job in jobs) or 1, 0
        with closing(events):
            for answers, shares in events:
                for index, answer in answers.items():
                    self._accept(jobs[index], answer)
                    finished += jobs[index].size
                started = sum(jobs[index].size * share for index, share in shares.items())
                self._progress(list(self._results.values()), len(self._items), (finished + started) / total)

    def _accept(self, job: _Job, answer: Answer) -> None:
        draft, curves = Path(job.task.draft), answer.pop("curves", [])
        result = FileResult(str(job.item.source), str(job.output), **answer)
        try:
            if result.status == "done":
                if not job.replaces and os.path.lexists(job.output):
                    raise FileError(f"something else wrote {job.output} in the meantime")
                result = replace(result, bytes_before=job.size, bytes_after=outputs.size(draft))
                # The record goes first: without its output it is harmless, and the reverse blocks a resume.
                record = outputs.Record(asdict(self._recipe), job.input_digest, outputs.digest(draft), result)
                outputs.write_record(job.output, record)
                outputs.publish(draft, job.output)
                self._curves += [curve | {"file": result.input} for curve in curves]
                self._curves.sort(key=lambda curve: (-curve["change"], curve["file"]))
                del self._curves[plot.CURVES_SHOWN :]
            self._results[job.item] = result
        except (FileError, OSError) as error:
            self._settle(job.item, "failed", message=_describe(error))
        finally:
            outputs.discard(draft)

    def _settle(self, item: Item, status: str, message: str = "") -> None:
        output = str(item.output) if item.output else None
        self._results[item] = FileResult(str(item.source), output, status, message)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)
