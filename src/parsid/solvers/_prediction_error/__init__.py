"""The fitting engine: a plant, a disturbance model, a loss, offsets and initial states."""
