"""Options that a run learns for itself, from intrinsic rewards."""
