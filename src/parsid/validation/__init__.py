"""Scores and residual tests."""
