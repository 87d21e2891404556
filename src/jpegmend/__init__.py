"""Restore JPEG photos whose bytes were damaged in storage."""
