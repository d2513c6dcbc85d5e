"""The writers' way to replace a file."""

from ..atomic import replacing

__all__ = ["replacing"]
