"""A design that writes eligibility criteria. It learns, and is analysed, as a tilt is."""
