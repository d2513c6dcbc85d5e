"""The design loop's solver of a reduced cell, with the arguments of ``homogenize``."""

from torch_homo._distributed.ranks import ALONE
from torch_homo.physics._reduced import ReducedCell
from torch_homo.physics._settings import Settings


def reduced_cell(physics, shape, material, ranks=ALONE, **settings):
    return ReducedCell(physics, shape, physics.constants(material), Settings(**settings), ranks)
