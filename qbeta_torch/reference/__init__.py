"""Exact values on finite domains."""
