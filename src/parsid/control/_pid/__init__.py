"""PI and PID tuning for one loop of a model."""
