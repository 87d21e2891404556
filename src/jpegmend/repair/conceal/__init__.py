"""Fitting previews, and estimating what is lost."""
