"""Write tensors into shards on a pool: parts, their tasks, and the workers. No torch."""
