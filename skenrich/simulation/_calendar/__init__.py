"""When candidates arrive, and what each look knows."""
