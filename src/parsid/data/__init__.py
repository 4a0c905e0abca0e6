"""``Data`` and its readers."""
