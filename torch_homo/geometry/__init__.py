"""Shapes, surfaces and the connectivity of voxels."""
