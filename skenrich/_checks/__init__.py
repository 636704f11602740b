"""The checks that every mode shares: of the outcome against its scale, and of a test's type I error."""
