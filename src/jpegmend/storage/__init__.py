"""Disk ciphers and the ways storage damages bytes."""
