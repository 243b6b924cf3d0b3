"""Generation from a model that stays loaded: what `generate`, `chat` and `serve` share."""
