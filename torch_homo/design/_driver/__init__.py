"""The loop behind ``optimize``."""
