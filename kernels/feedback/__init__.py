"""The inner loops of error feedback."""
