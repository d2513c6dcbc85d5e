"""A reader and a writer of ``.vdb`` files that do not need the OpenVDB library.

The index (i, j, k) of a grid is the voxel at x = i, y = j, z = k.
"""
