"""From panels of coherence to stacking and interval velocities."""
