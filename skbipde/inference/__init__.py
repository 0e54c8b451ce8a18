"""Encoders, training, refinement and uncertainty, for any problem that `interface` describes."""
