"""Recording runs in MLflow. A tracking failure warns, and never loses a result."""

from tailfield.platform.tracking.settings import DEFAULT_EXPERIMENT, tracking_uri
from tailfield.platform.tracking.tracker import Run, Tracker

__all__ = ["DEFAULT_EXPERIMENT", "Run", "Tracker", "tracking_uri"]
