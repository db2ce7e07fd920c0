"""Writing a store as a file that other programs read."""
