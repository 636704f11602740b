"""The two sources of simulated evidence, and the columns that both make of its evaluation."""
