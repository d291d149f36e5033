"""Localisation in a saved map: find the sensor, track it, and notice when it is lost."""

from fracgm_ros.localization.localizer import Localizer

__all__ = ["Localizer"]
