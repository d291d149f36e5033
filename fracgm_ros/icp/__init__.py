"""Point-to-plane ICP: association around FracGM, degeneracy and covariance."""
