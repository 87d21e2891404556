"""Tables, sampling and size that fit the picture data."""
