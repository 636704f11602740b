"""What is saved: designs, logs and trials. Each module that writes one lists its fields."""
