"""The samples, their mean, and the centred matrix X."""
