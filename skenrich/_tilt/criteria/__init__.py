"""A design that writes eligibility criteria. Its learning and its analysis are those of a tilt."""
