"""Placing the runs of sequential scans."""
