"""The one estimator behind odometry, localisation and mapping. Start reading at `match.py`."""
