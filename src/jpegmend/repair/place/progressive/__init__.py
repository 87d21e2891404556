"""Placing the runs of progressive scans."""
