"""From a volume to its files: the map of clusters, joining, and the extents of other formats."""
