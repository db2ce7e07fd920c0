"""Picking velocities from raw supergathers, with a calibrated confidence."""
