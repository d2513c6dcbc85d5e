"""Every figure in the docs comes from ``python -m benchmarks``, run in a checkout."""

import sys
from pathlib import Path

# The benchmarks import their cells and reference values from tests/support.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
