"""Composing and checking settings. Imports no torch, so that mistakes show quickly."""
