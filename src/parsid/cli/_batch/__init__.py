"""The job behind ``parsid batch``. Workers only compute; the command alone writes to the output folder."""
