"""The input layer: the only place that knows about labels, frames and bad input."""
