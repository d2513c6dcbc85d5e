"""Many design runs in one folder, spread over ranks."""

from .runs import SweepRun
from .sweeping import sweep
from .table import Sweep

__all__ = ["Sweep", "SweepRun", "sweep"]
