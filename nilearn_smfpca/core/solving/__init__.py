"""What makes Algorithm 1 fast. Nothing here changes its result."""
