"""Levels that are constant between few changes: the solvers behind the l1 filters."""
