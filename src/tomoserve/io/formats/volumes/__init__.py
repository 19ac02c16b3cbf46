"""Formats that hold one array with its voxel size."""
