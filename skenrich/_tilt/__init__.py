"""The tilt mode: acceptance is a learned function of the covariates, and effects are AIPW means."""
