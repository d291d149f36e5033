"""Registration of clouds and of correspondences, from hypotheses to a result."""
