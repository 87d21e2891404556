"""Exact recovery: find the flipped bits and undo them."""
