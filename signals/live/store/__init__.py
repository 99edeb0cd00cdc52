"""The state folder: the journal, checkpoints and the recording."""
