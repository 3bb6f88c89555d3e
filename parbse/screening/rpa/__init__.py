"""Static screening in the random-phase approximation, from the source's own bands."""
