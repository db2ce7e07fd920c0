"""The exact velocity transform: sums and sprays along each hyperbola."""
