"""Operating characteristics, from the columns of simulated trials."""
