"""The commands that design cells: ``optimize`` and ``sweep``."""
