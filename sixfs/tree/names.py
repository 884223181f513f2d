"""File names that fit in a folder."""

from formats.names import NAME_MAX, fitted, numbered

__all__ = ["NAME_MAX", "fitted", "numbered"]
