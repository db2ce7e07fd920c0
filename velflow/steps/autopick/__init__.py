"""From raw gathers to a velocity field, with nobody picking."""
