"""Compiled stand-ins for plain code, where a profile justifies one. `learner.compiled=false` uses
none of them, and each is tested against the code that it stands in for."""
