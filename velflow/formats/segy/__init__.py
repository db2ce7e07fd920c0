"""SEG-Y and Seismic Unix (SU) files, in and out."""
