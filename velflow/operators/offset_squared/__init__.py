"""Claerbout's offset-squared frame: resampling, residual velocity and continuation."""
