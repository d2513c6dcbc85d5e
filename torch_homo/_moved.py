"""The module names under which earlier releases defined public classes and functions.

A pickle, and so a module saved with ``torch.save``, names each class by its module. These names
therefore stay importable, and the classes keep them as their ``__module__``: torch's safe loader
compares that with the name in the file.
"""

import importlib
import sys
import types

#: Each released name and today's module, parents first.
_MOVED = {
    "backend": "_backend",
    "backend.build": "_backend.build",
    "solver": "_solver",
    "solver.options": "_solver.options",
    "solver.report": "_solver.report",
    "homogenization": "physics.elasticity",
    "conduction": "physics.conduction",
    "expansion": "physics.expansion",
    "local": "physics.local",
    "pieces": "geometry.connectivity",
    "design.shapes": "geometry.shapes",
    "design.volume": "geometry.volume",
    "design.mma": "design.optimizers.mma",
    "design.oc": "design.optimizers.oc",
    "design.networks": "design.parametrizations.networks",
    "design.starts": "design.parametrizations.starts",
    "io.vdb": "io._formats.vdb",
    "io.vdb.grids": "io.openvdb",
}


def keep_released_names() -> None:
    """Give each released name a stand-in module with the contents of today's."""
    for old, new in _MOVED.items():
        released, module = f"torch_homo.{old}", importlib.import_module(f"torch_homo.{new}")
        stand_in = sys.modules[released] = types.ModuleType(released)
        for name, member in vars(module).items():
            if name == "__file__" or not name.startswith("__"):
                setattr(stand_in, name, member)
            if isinstance(member, type) and member.__module__ == module.__name__:
                member.__module__ = released
        parent, _, name = released.rpartition(".")
        setattr(sys.modules[parent], name, stand_in)
