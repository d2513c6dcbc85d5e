"""From a CT scan or a segmented image to a periodic cell and its effective properties."""

from .phases import Phase
from .region import crop, mirror
from .scan import Scan, ScanResult

__all__ = ["Phase", "Scan", "ScanResult", "crop", "mirror"]
