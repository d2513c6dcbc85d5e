"""OpenVDB grids, without OpenVDB. The index (i, j, k) is the voxel at x = i, y = j, z = k."""
