"""Merge a LoRA adapter into its base model: the tensors' values, and the files round them."""
