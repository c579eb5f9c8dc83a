"""One module per file format: bytes to plain arrays, and back."""
