"""The final analysis, and the forecast of it from the interim."""
