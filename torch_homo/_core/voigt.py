"""Voigt order: how the six components of a symmetric 3 x 3 tensor are numbered."""

import numpy as np

VOIGT_NAMES = ("xx", "yy", "zz", "yz", "xz", "xy")
#: The axes (i, j) of each component.
VOIGT_PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
#: The place in Voigt order of each entry of a symmetric 3 x 3 tensor.
VOIGT_INDEX = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
