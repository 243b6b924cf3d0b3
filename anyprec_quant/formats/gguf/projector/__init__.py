"""A multimodal model's projector: the mmproj file, by which llama.cpp reads pictures and sound."""

from .mmproj import Projector, plan_projector

__all__ = ["Projector", "plan_projector"]
