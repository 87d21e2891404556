"""Speed as a ratio to a peer, and quality against the project's targets."""
