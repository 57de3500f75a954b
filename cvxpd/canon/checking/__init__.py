"""The third phase: check an answer on the model as the user wrote it."""
