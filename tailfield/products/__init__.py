"""What is made from a finished fit: risk figures, and intervals by resampling."""
