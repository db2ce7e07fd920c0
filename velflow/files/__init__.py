"""Paths and URLs, whole-or-nothing files, and text as people save it."""
