"""The commands that take a field from a file: ``homogenize`` and ``export``."""
