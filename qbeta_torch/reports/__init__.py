"""Curves, intervals and tables from finished runs."""
