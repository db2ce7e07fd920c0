"""Surface-consistent statics: sums over the traces of each station, and what follows from them."""
