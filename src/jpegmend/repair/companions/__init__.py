"""Other copies of the picture: found by content, verified, and fitted as a guide."""
