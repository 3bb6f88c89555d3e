"""Error estimates, and the search for enough interpolation points."""
