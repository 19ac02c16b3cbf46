"""From a mesh file's contents to checked motion on a CT's grid, without reading any voxel."""
