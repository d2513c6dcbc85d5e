"""The flags that the examples share."""

import argparse
from pathlib import Path


def parse(description: str | None, resolution: int, steps: int = 1) -> argparse.Namespace:
    """Parse --resolution and --steps, with the given defaults, and create the --output folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--resolution", type=int, default=resolution, help="voxels per edge")
    parser.add_argument("--steps", type=int, default=steps, help="the limit on design steps")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
    flags = parser.parse_args()
    flags.output.mkdir(parents=True, exist_ok=True)
    return flags
