"""Self-compensation and alignment, the paper's first stage."""
