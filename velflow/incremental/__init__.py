"""Deciding what a new store can reuse of the one it replaces, and saying why not."""
