"""Text for calibration and evaluation: files and Python objects, read lazily into samples."""

from .chat_records import Chat
from .reader import Records, Sample, Text, TextInput, find_text, read_samples
from .records import MOST_SKIPPED_IN_A_ROW, Omissions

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
