"""Packed matrices, which multiply from their planes. Every format implements `interface`."""
