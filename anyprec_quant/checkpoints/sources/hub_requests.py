"""Make a request of the Hub: try again while it is busy, and say why when it fails."""

import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from huggingface_hub import errors
from huggingface_hub.utils import parse_ratelimit_headers

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.progress import notify

from .access import HubAccess

Result = TypeVar("Result")

# huggingface_hub repeats some requests itself, but not those for a revision or a header.
PAUSES = (1, 3, 9)  # seconds
LONGEST_PAUSE = 300  # The Hub counts requests over five minutes.
_BUSY = (408, 429, 500, 502, 503, 504)
_DENIED = (401, 403)


class HubUnreachable(AnyprecError):
    """There is no connection to the Hub, or none is allowed. A cache may still serve."""


def ask(
    request: Callable[[], Result], repo: str, revision: str | None, access: HubAccess
) -> Result:
    """The result of a call to huggingface_hub about this model."""
    pauses = iter(PAUSES)
    while True:
        try:
            return request()
        except Exception as error:  # The HTTP client changes between versions, and its errors too.
            if isinstance(error, OSError) and error.errno and type(error) is not PermissionError:
                raise  # A full disk, say: the system's own reason is the best one.
            answer = _answer(error)
            pause = _pause(answer, next(pauses, None))
            if answer is None or pause is None:
                raise _explain(error, repo, revision, access) from None
            notify(f"The Hub answered {answer.response.status_code}. Trying again in {pause} s.")
        time.sleep(pause)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _answer(error: Exception) -> errors.HfHubHTTPError | None:
    """The Hub's own refusal, which huggingface_hub often reports as a file that is not cached."""
    return next((c for c in _causes(error) if isinstance(c, errors.HfHubHTTPError)), None)


def _pause(answer: errors.HfHubHTTPError | None, usual: int | None) -> int | None:
    """The seconds until the next try, or None if there is to be none."""
    if answer is None or usual is None or answer.response.status_code not in _BUSY:
        return None
    headers = answer.response.headers
    asked = headers.get("Retry-After", "")
    pause = max(usual, int(asked)) if asked.isdecimal() else usual
    if (limit := parse_ratelimit_headers(headers)) and limit.remaining == 0:
        pause = max(pause, limit.reset_in_seconds)
    return pause if pause <= LONGEST_PAUSE else None


def _explain(error: Exception, repo: str, revision: str | None, access: HubAccess) -> AnyprecError:
    match error:
        case errors.HFValidationError():
            return AnyprecError(f"{repo} is neither a folder nor a Hub id. Check the path.")
        case errors.GatedRepoError():
            return AnyprecError(
                f"{repo} is gated. Accept its terms on huggingface.co, then run `hf auth login`."
            )
        case errors.RepositoryNotFoundError():
            return AnyprecError(
                f"{repo} is not a folder, and the Hub knows no such model. Check the spelling; "
                "for a private model, run `hf auth login`."
            )
        case errors.RevisionNotFoundError():
            return AnyprecError(f"{repo} has no revision {revision}. Check --revision.")
        case errors.RemoteEntryNotFoundError():
            return AnyprecError(
                f"{repo} lacks its safetensors weights. Load it in transformers and save it again "
                "with save_pretrained."
            )
        case PermissionError():
            return AnyprecError(
                f"Cannot keep {repo} in the Hub's cache ({error}). Set HF_HOME to a folder that "
                "you can write to."
            )
    if (answer := _answer(error)) is not None:
        return _refused(answer, repo, access)
    if access.local_files_only:
        return HubUnreachable(
            f"{repo} is not a folder or wholly in the cache, and local_files_only forbids a "
            "download. Check cache_dir, or leave local_files_only out."
        )
    reason = first_line(error.__cause__ or error)
    if any(map(_is_unconnected, _causes(error))):
        return HubUnreachable(
            f"{repo} is not a folder or in the cache, and the Hub cannot be reached ({reason}). "
            "Check the network, or give a folder."
        )
    return AnyprecError(
        f"The download of {repo} failed ({reason}). Check the network, and run this again."
    )


def _is_unconnected(error: BaseException) -> bool:
    is_offline = isinstance(error, errors.OfflineModeIsEnabled)
    return is_offline or type(error).__name__ in ("ConnectError", "ConnectTimeout")


def _refused(answer: errors.HfHubHTTPError, repo: str, access: HubAccess) -> AnyprecError:
    response = answer.response
    words = " ".join((answer.server_message or response.reason_phrase).split())[:200]
    reason = f"{response.status_code}: {words.removesuffix('.')}"
    is_final = isinstance(answer, errors.DisabledRepoError | errors.EgressLimitError)
    if response.status_code in _DENIED and not is_final:
        return AnyprecError(
            f"The Hub denies {repo} to {_name_token(access)} ({reason}). Use one that may read "
            "this model. A fine-grained token gets that right at huggingface.co/settings/tokens."
        )
    return AnyprecError(
        f"The Hub did not deliver {repo} ({reason}). Run this again later: what was downloaded is "
        "kept. With HF_HUB_OFFLINE=1, only the cache is used."
    )


def _name_token(access: HubAccess) -> str:
    if isinstance(access.token, str):
        return "the token that was passed"
    if access.token is not False and os.environ.get("HF_TOKEN"):
        return "the token in HF_TOKEN"
    return "the token of `hf auth login`, if you have one"
