"""Guided repair: put every surviving block at its place and level."""
