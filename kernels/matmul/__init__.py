"""Products with packed matrices, and their code generator."""
