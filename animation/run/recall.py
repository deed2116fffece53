"""Moved to source_keys.py."""

from .source_keys import ON_TOP, Address, Ghosts, Trace, address_of, forget, ghosts_of_originals
from .source_keys import SourceKeys as Recall

__all__ = ["ON_TOP", "Address", "Ghosts", "Recall", "Trace", "address_of", "forget", "ghosts_of_originals"]
