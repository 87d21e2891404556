"""Lightning modules, losses, data loading, metrics and checkpoints."""
