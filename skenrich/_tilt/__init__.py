"""The statistics of the continuous tilt: learning it, calibrating it, and estimating after it."""
