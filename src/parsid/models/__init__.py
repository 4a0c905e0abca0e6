"""``Model``, its file format and its exports."""
