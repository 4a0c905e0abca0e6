"""Models in physical coordinates, from inputs, outputs and occasional snapshots of the state."""

from parsid.estimators._snapshots._estimate import from_snapshots

__all__ = ["from_snapshots"]
