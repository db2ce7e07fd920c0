"""Reading SEG-Y and SU: as gathers, as traces in file order, or as a description."""
