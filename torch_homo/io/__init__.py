"""Reading and writing files: voxel fields, meshes, stiffness matrices and material cards."""

from .fields import load, read, save, save_fields
from .openvdb import from_openvdb, to_openvdb
from .volume import Volume

__all__ = ["Volume", "from_openvdb", "load", "read", "save", "save_fields", "to_openvdb"]
