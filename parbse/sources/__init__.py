"""Outside formats, each turned into a `Problem`. Only this folder knows a file format."""
