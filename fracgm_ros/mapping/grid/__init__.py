"""The occupancy grid of a map. Lengths are metres, and z is up."""
