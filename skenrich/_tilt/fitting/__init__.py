"""Learning a tilt, and setting its penalty and its cap."""
