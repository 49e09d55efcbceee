"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#000000")
