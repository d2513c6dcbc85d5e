"""Stiffness from other people's solvers, for E = 1, nu = 0.3 and true void.

All use fully integrated 8-node bricks. gyroid32: homo3D.m (G. Dong), FANS 0.6.2, muGrid 1.6.1 and
fedoo, which agree to 3e-11. gyroid64: the last three. gyroid128: FANS at tolerance 1e-7. grid40 and
random12: homo3D.m, and FANS agrees to 2e-11.
"""

import numpy as np

from support import cells


def cubic(c11, c12, c44):
    C = np.diag([c11 - c12] * 3 + [c44] * 3)
    C[:3, :3] += c12
    return C


def symmetric(upper_rows):
    C = np.array([[0.0] * i + row for i, row in enumerate(upper_rows)])
    return C + np.triu(C, 1).T


RANDOM12 = symmetric(
    [
        [
            0.575333826648,
            0.197164857947,
            0.193973197748,
            -0.000358500348,
            0.002143840749,
            -0.003859120783,
        ],
        [0.579516279192, 0.196713469706, -0.002221451092, 0.00063562167, -0.001609286107],
        [0.569485617326, -0.001367208214, 0.002734384909, -0.000304437947],
        [0.177310271551, -8.2669752e-05, 0.001137073633],
        [0.173877486651, -0.000898564437],
        [0.177300281949],
    ]
)

#: chfem's scan of cast iron, from FANS: graphite (39.7, 0.2225) in iron (210, 0.3).
CAST_IRON = symmetric(
    [
        [234.68804074, 94.19608745, 92.98101373, -0.40964151, 0.14526322, -0.47900724],
        [233.16141642, 92.87917326, -0.77676095, 0.22786814, -0.21523665],
        [230.57508909, -0.49464388, 0.17017627, -0.26003501],
        [68.22499549, -0.20753511, 0.21164451],
        [68.24188346, -0.30455746],
        [69.34475097],
    ]
)

#: name: (how to make the cell, its C)
REFERENCES = {
    "gyroid32": (lambda: cells.gyroid(32), cubic(0.154352344568, 0.06729970189, 0.048409562341)),
    "gyroid64": (lambda: cells.gyroid(64), cubic(0.159013096174, 0.071037323406, 0.050313580041)),
    "gyroid128": (lambda: cells.gyroid(128), cubic(0.159788705863, 0.07120442156, 0.050285677859)),
    "grid40": (lambda: cells.strut_grid(40), cubic(0.034850843664, 0.00190109696, 0.000722403195)),
    "random12": (lambda: cells.random_voxels(12, 0.6), RANDOM12),
}


def error(C, expected):
    """The largest error of an entry, relative to the diagonal entries of its row and column."""
    expected = np.asarray(expected, float)
    size = np.sqrt(np.diag(expected))
    return (np.abs(C.detach().cpu().double().numpy() - expected) / np.outer(size, size)).max()
