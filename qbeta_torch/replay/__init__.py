"""Collecting steps, storing them, and sampling windows of them."""
