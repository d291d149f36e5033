"""Ray-cast scans with exact ground truth."""
