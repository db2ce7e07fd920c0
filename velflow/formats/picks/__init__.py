"""Velocity picks as text: CSV, Seismic Unix parameter files and VFUNC."""
