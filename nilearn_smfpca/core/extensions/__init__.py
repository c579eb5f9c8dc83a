"""What we add to the paper."""
