"""FPFH descriptors and their matching."""
