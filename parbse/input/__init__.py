"""What the user types: the input file, its keys and their units."""
