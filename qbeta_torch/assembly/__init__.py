"""Turns a config into objects."""
