"""The types of the NumPy arrays that describe voxels and meshes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
#: Labels, indices and counts, of any integer width.
Integers = NDArray[np.integer[Any]]
