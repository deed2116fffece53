"""Moved to originals.py."""

from .originals import MARKS as RECORD
from .originals import add_marks, store_marks

__all__ = ["RECORD", "add_marks", "store_marks"]
