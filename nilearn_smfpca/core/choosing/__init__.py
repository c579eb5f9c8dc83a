"""The choice of alpha: the paper's two criteria, and a search for their minimum."""
