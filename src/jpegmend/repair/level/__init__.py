"""Finding DC steps, and solving for the levels of all runs."""
