"""Recording runs in MLflow. A tracking failure warns, and never loses a result."""

from tailfield.platform.tracking.tracker import Run, Tracker, tracking_uri

__all__ = ["Run", "Tracker", "tracking_uri"]
