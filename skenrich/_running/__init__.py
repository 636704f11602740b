"""A real trial, run from its protocol in one file."""
