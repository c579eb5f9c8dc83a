"""The sparse direct solver."""
