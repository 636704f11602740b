"""True states of the world, and how subjects are drawn from them."""
