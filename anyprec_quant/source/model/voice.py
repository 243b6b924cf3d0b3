"""A crude synthetic voice, for a speech recognizer to be calibrated and scored on.

It is source-filter synthesis: a buzz or a hiss, shaped by the resonances of a mouth. Text is read
by a few rules of English spelling. That is hard to understand, but a recognizer that is also shown
the text can follow it, and so leans on what it hears as it does with real speech.
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

_FRAME_SECONDS = 0.01
_HIGH_RESONANCES = (3400, 4400)  # These hardly move.
_FRAMES_BLENDED = 5  # A mouth takes about this long to change its shape.


class _Sound(NamedTuple):
    """One steady vowel, consonant or pause. The resonances and the hiss's pitch are in hertz."""

    frames: int
    resonances: tuple[int, int, int]
    buzz: float = 1.0
    hiss: float = 0.0
    hiss_hertz: int = 4000


_LIPS = (220, 900, 2200)
_GUM = (220, 1700, 2700)
_PALATE = (220, 2000, 2400)
_RELAXED = (500, 1400, 2400)


def _stop(place: tuple[int, int, int], hertz: int, buzz: float) -> list[_Sound]:
    return [_Sound(5, place, buzz), _Sound(2 if buzz else 5, place, buzz, 0.12, hertz)]


# One letter for each sound. Capitals are the long vowels, and er, th and sh.
_SOUNDS = {
    "a": [_Sound(11, (680, 1700, 2450))],
    "e": [_Sound(9, (540, 1800, 2500))],
    "i": [_Sound(8, (400, 1950, 2550))],
    "o": [_Sound(11, (680, 1050, 2500))],
    "u": [_Sound(7, (580, 1250, 2450))],
    "A": [_Sound(8, (500, 1850, 2500)), _Sound(6, (340, 2150, 2700))],
    "E": [_Sound(11, (280, 2250, 2950))],
    "I": [_Sound(10, (720, 1200, 2500)), _Sound(6, (400, 1950, 2550))],
    "O": [_Sound(8, (540, 950, 2400)), _Sound(6, (420, 800, 2300))],
    "U": [_Sound(12, (310, 1000, 2250))],
    "R": [_Sound(11, (470, 1300, 1600))],
    "r": [_Sound(7, (330, 1100, 1400), 0.7)],
    "l": [_Sound(7, (350, 1050, 2800), 0.6)],
    "w": [_Sound(7, (300, 620, 2150), 0.7)],
    "y": [_Sound(7, (260, 2100, 3000), 0.7)],
    "m": [_Sound(7, _LIPS, 0.5)],
    "n": [_Sound(6, _GUM, 0.5)],
    "h": [_Sound(6, _RELAXED, 0, 0.03, 1500)],
    "f": [_Sound(9, _LIPS, 0, 0.02, 6000)],
    "v": [_Sound(6, _LIPS, 0.2, 0.01, 6000)],
    "T": [_Sound(5, (270, 1400, 2600), 0.2, 0.01, 6000)],
    "s": [_Sound(10, _GUM, 0, 0.15, 6000)],
    "z": [_Sound(8, _GUM, 0.2, 0.08, 6000)],
    "S": [_Sound(10, _PALATE, 0, 0.15, 3200)],
    "p": _stop(_LIPS, 800, 0),
    "b": _stop(_LIPS, 800, 0.08),
    "t": _stop(_GUM, 4500, 0),
    "d": _stop(_GUM, 4000, 0.08),
    "k": _stop(_PALATE, 2000, 0),
    "g": _stop(_PALATE, 2000, 0.08),
    ".": [_Sound(22, _RELAXED, 0)],
}
_LONG = r"(?=[bcdfgklmnprstvz]e[sd]?\b)"
# At each place in a text, the first pattern that matches gives its sounds.
_SPELLINGS = {
    r"\bthe\b": "Tu", r"\ba\b": "u", r"\bof\b": "uv", r"\bto\b": "tU", r"\bi\b": "I",
    r"\bwas\b": "wuz", r"\bare\b": "or", r"(?<=\b[bhmw])e\b": "E", r"\byou": "yU",
    "tion": "Sun", "igh": "I", "th": "T", "sh": "S", "t?ch": "tS", "ph": "f", "wh": "w", "ck": "k",
    "gh": "", "qu": "kw", "x": "ks", "j": "dS", "c(?=[eiy])": "s", "[cq]": "k", "ng": "n",
    "e[ae]|ie": "E", "oo|ew": "U", "a[iy]": "A", r"oa|ow\b|o\b": "O", "o[uw]": "aw",
    "[eiu]r": "R", "ar": "or", "or": "Or", "a(?=l[lk])|a[uw]": "o",
    f"a{_LONG}": "A", f"i{_LONG}": "I", f"o{_LONG}": "O", f"u{_LONG}": "U",
    r"e(?=[sd]?\b)": "", r"\By": "E", r"(?<=[aeioulmnrdg])s\b": "z", "[,.;:!?]+": ".",
}  # fmt: skip
_SPELLING = re.compile("|".join(f"({pattern})" for pattern in _SPELLINGS))


def speak(text: str, rate: int, random: np.random.Generator) -> np.ndarray:
    """Return float32 samples, `rate` of them a second, of one random speaker reading `text`."""
    hop = round(rate * _FRAME_SECONDS)
    buzz, hiss, hiss_hertz, *resonances = _tracks(_pronounce(text))
    hertz = np.fft.rfftfreq(2 * hop, 1 / rate)
    mouth = buzz / np.hypot(1, hertz / random.uniform(300, 3000))  # A duller or brighter voice.
    shortness = random.uniform(0.97, 1.1)  # of the throat
    for resonance in (*resonances, *_HIGH_RESONANCES):
        centre = shortness * resonance
        mouth *= centre**2 / np.hypot(centre**2 - hertz**2, (70 + 0.04 * centre) * hertz)
    teeth = hiss * np.exp(-(((hertz - hiss_hertz) / 1500) ** 2))

    samples = (len(buzz) + 1) * hop
    turns = np.arange(0, samples, 25 * hop)
    melody = np.interp(np.arange(samples), turns, random.normal(size=len(turns)))
    pitch = random.uniform(90, 180) * np.exp(0.1 * melody)
    pulses = np.diff(np.floor(np.cumsum(pitch / rate)), prepend=0)
    voice = _filter(pulses, mouth) + _filter(random.normal(size=samples), teeth)
    room = random.normal(size=samples) * 10 ** random.uniform(-4, -2.5)
    loudness = random.uniform(0.1, 0.9)
    return (loudness * (voice / max(np.abs(voice).max(), 1e-6) + room)).astype(np.float32)


def _pronounce(text: str) -> list[_Sound]:
    """Return a text's sounds, between two pauses. What is not in Latin letters is passed over."""
    plain = unicodedata.normalize("NFKD", text.lower())  # Accents part from their letters.
    undoubled = re.sub(r"([^aeiou])\1", r"\1", plain)
    spoken = list(_SPELLINGS.values())
    letters = _SPELLING.sub(lambda found: spoken[(found.lastindex or 0) - 1], undoubled)
    return [sound for letter in f"..{letters}.." for sound in _SOUNDS.get(letter, [])]


def _tracks(sounds: list[_Sound]) -> np.ndarray:
    """Return how the buzz, the hiss, its pitch and the resonances move: [6, frames, 1]."""
    settings = [(each.buzz, each.hiss, each.hiss_hertz, *each.resonances) for each in sounds]
    steps = np.repeat(settings, [each.frames for each in sounds], axis=0)
    runs = np.lib.stride_tricks.sliding_window_view(steps, _FRAMES_BLENDED, axis=0)
    sources = runs[:, :3, 1:3].mean(axis=2)  # These start and stop more sharply.
    return np.hstack([sources, runs[:, 3:].mean(axis=2)]).T[..., None]


def _filter(source: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Scale the spectrum of each frame by its `gains`, and add up the frames, which overlap."""
    hop = gains.shape[1] - 1
    frames = np.lib.stride_tricks.sliding_window_view(source, 2 * hop)[::hop]
    taper = np.sqrt(np.hanning(2 * hop + 1)[:-1])
    shaped = taper * np.fft.irfft(np.fft.rfft(frames * taper) * gains)
    return np.pad(shaped[:, :hop].ravel(), (0, hop)) + np.pad(shaped[:, hop:].ravel(), (hop, 0))
