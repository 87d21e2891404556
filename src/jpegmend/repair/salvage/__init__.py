"""Damage outside a sequential scan: headers, trailers and multi-scan files."""
