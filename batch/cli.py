"""The `keyspline` command."""

import io
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from ..core.checks import InputError
from .arguments import build_parser, options_from, settings_from
from .errors import UsageError
from .runner import Interrupted, run
from .terminal import Display, closing_lines

ALL_DONE, SOME_FAILED, WRONG_USAGE, INTERRUPTED = 0, 1, 2, 130


def main(arguments: list[str] | None = None, program: str = "keyspline") -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the console cannot show must not end the run.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        parsed = build_parser(program).parse_args(arguments)
    except SystemExit as stop:  # Blender wants the status returned
        return WRONG_USAGE if stop.code else ALL_DONE
    try:
        settings, options = settings_from(parsed), options_from(parsed)
        with _interruptible(), closing(Display(sys.stderr)) as display:
            report = run(parsed.inputs, parsed.output, settings, options, display.update)
    except (UsageError, InputError, OSError) as error:
        print(f"{program}: error: {error}", file=sys.stderr)
        return SOME_FAILED if isinstance(error, OSError) else WRONG_USAGE
    except KeyboardInterrupt as interruption:
        if isinstance(interruption, Interrupted):
            print(*closing_lines(interruption.report), sep="\n")
        print("Interrupted. Finished files are kept, and --resume does the rest.", file=sys.stderr)
        return INTERRUPTED
    print(*closing_lines(report), sep="\n")
    if options.plot and not options.dry_run and not report.plotted:
        print(f"{options.plot} was not drawn, because no curve was changed in this run.", file=sys.stderr)
    return ALL_DONE if report.ok else SOME_FAILED


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treat a farm's SIGTERM and a closed terminal as Ctrl-C, which Blender would keep to itself."""
    known = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
    ]
    # What nohup has switched off stays off.
    numbers = [
        number for number in known if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN
    ]

    def interrupt(*_: object) -> None:
        # A second Ctrl-C must not cut the tidying short.
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
