"""Rewrite the tables of docs/settings.md from the settings' one definition."""

import math
import re
from pathlib import Path
from typing import Any

from keyspline.core.base.settings import (
    Option,
    Settings,
    options_of,
)
from keyspline.core.jobs.table import JOBS

PAGE = Path(__file__).resolve().parent.parent / "docs" / "settings.md"
SECTIONS = {"All operators": Settings} | {job.label: job.settings for job in JOBS}


def _row(name: str, default: Any, option: Option) -> str:
    shown = f"{math.degrees(default):g}°" if option.unit == "ANGLE" else f"`{default}`"
    choices = "".join(f"<br>`{value}`: {text}." for value, (_, text) in (option.choices or {}).items())
    return f"| {option.label} | `{name}` | {shown} | {option.description}.{choices} |\n"


def with_tables(page: str) -> str:
    """The page with the first table of each section made afresh."""
    for heading, settings in SECTIONS.items():
        shared = {} if settings is Settings else options_of(Settings)
        rows = [_row(name, *option) for name, option in options_of(settings).items() if name not in shared]
        table = "| Label | Property | Default | Meaning |\n|---|---|---|---|\n" + "".join(rows)
        start, end = (
            re.compile(r"(^\|.*\n)+", re.MULTILINE).search(page, page.index(f"## {heading}\n")).span()
        )
        page = page[:start] + table + page[end:]
    return page


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
