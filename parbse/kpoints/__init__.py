"""Points in the Brillouin zone: grids, patches and paths, and which rank holds each point."""
