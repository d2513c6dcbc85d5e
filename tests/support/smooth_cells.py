"""Smooth cells with known stiffness, as functions and as meshes.

The values are NGSolve's, on conforming curved meshes of order 4 or 5, for E = 1 and nu = 0.3. The
void's are converged, and the lattices' are upper bounds within about 0.2%.
"""

import itertools

import numpy as np
import scipy.linalg
import torch
import trimesh

UNIT_CELL = ((0, 0, 0), (1, 1, 1))


def cubic(c11, c12, c44):
    return np.diag([c11 - c12] * 3 + [c44] * 3) + np.pad(np.full((3, 3), c12), (0, 3))


#: name: the volume and C.
EXACT = {
    "void": (0.618296, cubic(0.575176, 0.173097, 0.147195)),
    "octet": (0.135570, cubic(0.033086, 0.016221, 0.015306)),
    "bcc": (0.119234, cubic(0.019858, 0.018046, 0.016701)),
}
RADII = {"void": 0.45, "octet": 0.055, "bcc": 0.08}


def true_error(C, exact):
    """The relative error of the energy under the worst strain."""
    return np.abs(scipy.linalg.eigvalsh(np.asarray(C), np.asarray(exact)) - 1).max()


def struts(name):
    """``[strut, 2, 3]``: the ends of all struts that reach into the unit cell."""
    corners = list(itertools.product((0, 1), repeat=3))
    if name == "bcc":
        return np.array([(corner, (0.5, 0.5, 0.5)) for corner in corners])
    centres = [np.roll((side, 0.5, 0.5), axis) for side in (0, 1) for axis in range(3)]
    pairs = itertools.combinations(np.array([*corners, *centres]), 2)
    return np.array([pair for pair in pairs if np.isclose(np.square(pair[0] - pair[1]).sum(), 0.5)])


def function_of(name):
    """The cell as a user would write it down."""
    if name == "void":
        return lambda x, y, z: (x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2 - RADII[name] ** 2
    ends = struts(name).tolist()

    def depth(x, y, z):
        nearest = torch.inf * (1 + x + y + z)
        for (a, b, c), end in ends:
            i, j, k = np.subtract(end, (a, b, c)).tolist()
            u, v, w = x - a, y - b, z - c
            t = ((u * i + v * j + w * k) / (i * i + j * j + k * k)).clamp(0, 1)
            nearest = nearest.minimum((u - t * i) ** 2 + (v - t * j) ** 2 + (w - t * k) ** 2)
        return RADII[name] - nearest.sqrt()

    return depth


def mesh_of(name, sections=48):
    """The cell as overlapping bodies, which stick out of it. Each has its exact volume."""
    radius = RADII[name]
    if name == "void":
        ball = trimesh.creation.icosphere(4, radius)
        ball.apply_scale((4 / 3 * np.pi * radius**3 / ball.volume) ** (1 / 3))
        ball.invert()
        return (trimesh.creation.box() + ball).apply_translation([0.5] * 3)
    radius /= np.sqrt(np.sinc(2 / sections))
    rods = [trimesh.creation.cylinder(radius, segment=e, sections=sections) for e in struts(name)]
    return trimesh.util.concatenate(rods)
