"""Preparing raw traces for velocity analysis."""
