"""Velocity functions: Dix's equation, interpolation, edits and depth."""
