"""The text for `--refine` and `--distill`: the user's, or what the model itself writes.

The latter is for users who bring none, as in LLM-QAT (Liu et al., 2023).
"""

from collections.abc import Sequence

import numpy as np
import torch
from tqdm import tqdm
from transformers import GenerationConfig

from anyprec_quant.calibration.importances import calibration_windows, safeguard_windows
from anyprec_quant.calibration.windows import text_windows
from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.progress import progress_bar
from anyprec_quant.source.model.devices import explain_out_of_memory
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.workers.staging import Staging

from .refinement_options import READ_TOKENS, Refinement

PROMPT_TOKENS = 8
SAMPLED_AT_ONCE = 32
# A generated window is joined from pieces of this length at most. Each step of generating reads
# the whole model and its cache, so many short pieces are several times quicker than a few long.
PIECE_TOKENS = 64
# Each use of randomness has its own stream, so that none depends on where a run resumed.
SHUFFLING, SAMPLING, LABELLING = range(3)


class StageText:
    """The windows of text for both stages.

    The stages take them from opposite ends, so that held-out text is new to both if there are more
    windows than refinement uses. If there are not, the held-out divergence reads too low, but
    distilling moves it by about the same share as that of new text.
    """

    def __init__(self, streamed: StreamedModel, settings: Refinement) -> None:
        self.streamed = streamed
        self.random_state = settings.random_state
        options = settings.calibration
        self.options = options
        source = streamed.source
        trust = options.trust_remote_code
        context = self.streamed.usable_positions()
        windows = calibration_windows(source, options, context, READ_TOKENS, backward=True)
        self.length = max(map(len, windows))
        self._safeguard = safeguard_windows(source, options, context)
        if options.text is None:
            size = max(2, min(PROMPT_TOKENS, self.length - 1))
            pieces = text_windows(
                source.folder, None, seq_len=size, trust_remote_code=trust, restart=True
            )
            windows = [piece[: self.length - 1] for piece in pieces if len(piece) == size]
        # The user's windows or, without a file, openings from the built-in text to go on from.
        self.given = [windows[i] for i in self.random(SHUFFLING).permutation(len(windows))]

    def to_refine(self, tokens: int, staging: Staging) -> list[torch.Tensor]:
        return self._windows(tokens, staging, from_end=False) + self._safeguard

    def to_distill(self, tokens: int, staging: Staging) -> list[torch.Tensor]:
        return self._windows(tokens, staging, from_end=True)

    def count_to_refine(self, tokens: int) -> int:
        """Return how many tokens `to_refine(tokens)` will give, without generating any."""
        if self.options.text is None:
            return self._count(tokens) * self.length + sum(map(len, self._safeguard))
        return sum(map(len, self._first(self.given, tokens) + self._safeguard))

    def random(self, purpose: int, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([purpose, number, self.random_state])

    def _windows(self, tokens: int, staging: Staging, from_end: bool) -> list[torch.Tensor]:
        windows = self.given if self.options.text else self._sample(self._count(tokens), staging)
        return self._first(windows[::-1] if from_end else windows, tokens)

    def _count(self, tokens: int) -> int:
        """Return the number of windows that the model is to generate."""
        return self.options.samples or -(-tokens // self.length)

    def _first(self, windows: list[torch.Tensor], tokens: int) -> list[torch.Tensor]:
        """Return the first `samples` windows if that is set, or else enough for `tokens`."""
        totals = np.cumsum([len(window) for window in windows])
        return windows[: self.options.samples or max(2, int(np.searchsorted(totals, tokens)) + 1)]

    def _sample(self, count: int, staging: Staging) -> list[torch.Tensor]:
        windows: list[torch.Tensor] = []
        pieces = -(-self.length // PIECE_TOKENS)  # of each window
        piece_length = -(-self.length // pieces)
        fresh = pieces * (piece_length - len(self.given[0]))
        with progress_bar("Sampling text", total=count * fresh, unit=" tokens") as bar:
            for start in range(0, count, SAMPLED_AT_ONCE):
                stop = min(start + SAMPLED_AT_ONCE, count)
                step = f"sampled-{start}-{stop}"
                if staging.result_of(step) is None:
                    numbers = range(start * pieces, stop * pieces)
                    prompts = [self.given[number % len(self.given)] for number in numbers]
                    random = self.random(SAMPLING, start)
                    batch = continue_prompts(self.streamed, prompts, piece_length, random, bar)
                    joined = batch.reshape(stop - start, -1)[:, : self.length]
                    staging.complete(step, joined.tolist())
                else:
                    bar.update((stop - start) * fresh)
                windows.extend(torch.tensor(staging.result_of(step)))
        return windows


def continue_prompts(
    streamed: StreamedModel,
    prompts: Sequence[torch.Tensor],
    length: int,
    random: np.random.Generator,
    progress: tqdm,
) -> torch.Tensor:
    """Continue prompts of equal length at temperature 1, and return int64 [prompts, length].

    Nothing stops at an end-of-text token, so that every window is full.
    """

    # transformers would draw from torch's global generator, which is the caller's.
    def choose(_tokens: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        progress.update(len(scores))
        return torch.zeros_like(scores).scatter_(1, draw_tokens(scores.softmax(dim=1), random), 1)

    model = streamed.model
    starts = torch.stack(list(prompts)).to(streamed.device)
    model.generation_config = GenerationConfig(do_sample=False, max_length=length)
    try:
        with explain_out_of_memory(), torch.random.fork_rng(devices=[]):
            tokens = model.generate(
                starts, attention_mask=torch.ones_like(starts), logits_processor=[choose]
            )
    except (AnyprecError, MemoryError, OSError):
        raise
    except Exception as error:  # a model class can raise anything
        raise AnyprecError(
            f"This {model.config.model_type} model cannot write its own calibration text "
            f"({first_line(error)}). Pass --calibration FILE."
        ) from error
    return tokens.cpu()


def draw_tokens(probabilities: torch.Tensor, random: np.random.Generator) -> torch.Tensor:
    """Draw one token from each row of `probabilities`, [rows, vocabulary], as int64 [rows, 1]."""
    totals = probabilities.cumsum(dim=1)
    shares = torch.from_numpy(random.random((len(totals), 1), np.float32)).to(totals.device)
    drawn = torch.searchsorted(totals, shares * totals[:, -1:], right=True)
    return drawn.clamp_(max=totals.shape[1] - 1)
