"""What a transformer block does beside its matmuls."""
