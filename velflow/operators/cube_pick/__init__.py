"""Picking velocities along the ridges of a semblance cube."""
