"""From values to what a checkpoint stores, and back."""
