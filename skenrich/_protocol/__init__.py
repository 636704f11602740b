"""A trial as it is stated once: its design, analysis, endpoint, size and randomisation."""
