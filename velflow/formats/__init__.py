"""SEG-Y, SU and pick files, in and out."""
