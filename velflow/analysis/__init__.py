"""`analyze`: a job chosen from the data."""
