"""The Coulomb interaction and its screening: from a table, from a model, and at q -> 0."""
