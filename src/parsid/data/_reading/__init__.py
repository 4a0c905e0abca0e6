"""From a file to ``Data``: a reader for each format makes a ``Table``, and ``_assemble`` does the rest."""
