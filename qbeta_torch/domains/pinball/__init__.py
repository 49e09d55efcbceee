"""Pinball: boards, physics and environments."""
