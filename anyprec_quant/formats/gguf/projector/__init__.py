"""A multimodal model's projector: the file, called mmproj, that gives llama.cpp eyes and ears."""

from .mmproj import Projector, plan_projector

__all__ = ["Projector", "plan_projector"]
