"""One cloud: cleaning, resolution, voxel grid, neighbours, normals and range image."""
