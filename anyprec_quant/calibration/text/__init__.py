"""Text for calibration and evaluation: files and Python objects, read lazily into samples."""

from anyprec_quant.chats.messages import Chat

from .memory import Records
from .omissions import MOST_SKIPPED_IN_A_ROW, Omissions
from .reader import Sample, Text, TextInput, find_text, read_samples

__all__ = [
    "MOST_SKIPPED_IN_A_ROW",
    "Chat",
    "Omissions",
    "Records",
    "Sample",
    "Text",
    "TextInput",
    "find_text",
    "read_samples",
]
