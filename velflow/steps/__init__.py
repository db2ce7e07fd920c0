"""Datasets in, lazy datasets out."""
