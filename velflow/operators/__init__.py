"""The geophysics, on arrays in physical units."""
