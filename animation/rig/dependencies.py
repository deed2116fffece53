"""Moved to relations.py."""

from .relations import find_dependency_groups

__all__ = ["find_dependency_groups"]
