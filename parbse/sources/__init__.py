"""Outside formats, each turned into a `Problem`. Only this folder reads them."""
