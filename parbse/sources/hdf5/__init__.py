"""parbse's own problem file. docs/formats.md describes it."""
