"""The statistics of the continuous tilt."""
