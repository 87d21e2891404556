"""Repairs that need no network: header salvage, guided repair and exact recovery."""
