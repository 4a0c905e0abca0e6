"""Measurements of parsid beside its peers. Run them with ``python -m benchmarks``."""
