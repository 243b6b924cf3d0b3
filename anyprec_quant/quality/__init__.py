"""Score a model's predictions, and draw the scores."""
