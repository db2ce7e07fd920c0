"""What steps share: their declaration, parameters, provenance, picks and velocity axis."""
