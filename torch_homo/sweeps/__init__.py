"""Many design runs in one folder, shared among ranks."""

from .runs import SweepRun
from .sweeping import sweep
from .table import Sweep

__all__ = ["Sweep", "SweepRun", "sweep"]
