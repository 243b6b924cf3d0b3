"""Packed matrices. `interface` is what every format gives, and all that other folders use."""
