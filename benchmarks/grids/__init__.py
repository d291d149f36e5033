"""Occupancy grids of simulated sites, against their true ground and obstacles."""
