"""Where the server listens, and whom it answers."""

import hmac
import re
import socket
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address
from urllib.parse import urlsplit

from anyprec_quant.errors import AnyprecError, BadArgument, check_integer

from .validation import ApiError

LOCAL_ORIGIN = r"https?://(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d{1,5})?"


def listen(host: str, port: int) -> socket.socket:
    port = check_integer("port", port, 0, 65535)
    if not isinstance(host, str) or not host.strip():  # An empty one would mean every address.
        raise BadArgument("host", f"must be an address of this machine, not {host!r}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), port), family=family)
    except (OSError, TypeError, ValueError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise AnyprecError(
            f"Cannot listen on {host}, port {port}: {reason}. Choose another --port or --host."
        ) from None


def address_of(listener: socket.socket) -> str:
    """Return the base URL that a client should use."""
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/v1"


@dataclass(frozen=True)
class Access:
    """Who may call the server: anyone with the key or, on loopback with no key, local programs."""

    api_key: str | None = field(repr=False)
    is_local: bool
    origins: tuple[str, ...] = ()
    """The origins of the web pages that may call the server, beside local ones."""

    @classmethod
    def of(
        cls, listener: socket.socket, api_key: str | None, origins: str | Sequence[str]
    ) -> "Access":
        origins = tuple(map(_check_origin, [origins] if isinstance(origins, str) else origins))
        if api_key is not None and not (
            isinstance(api_key, str) and re.fullmatch("[!-~]+", api_key)
        ):
            raise BadArgument("api_key", "must be one or more ASCII characters, with no space.")
        host = listener.getsockname()[0]
        if api_key is None and not _is_loopback(host):
            warnings.warn(
                f"Anyone who can reach {host} can use the model. Set --api-key.", stacklevel=3
            )
        if api_key is None and "*" in origins:
            warnings.warn("Any web page can use the model. Set --api-key.", stacklevel=3)
        return cls(api_key, _is_loopback(host), origins)

    def check(self, headers: Mapping[str, str]) -> None:
        if self.api_key is not None:
            scheme, _, key = headers.get("authorization", "").partition(" ")
            matches = hmac.compare_digest(key.strip().encode(), self.api_key.encode())
            if not matches or scheme.lower() != "bearer":
                message = "Incorrect API key. Send the server's as `Authorization: Bearer KEY`."
                raise ApiError(401, message, "invalid_api_key")
        elif self.is_local:
            # Any web page can make a browser call loopback, by its address or by a name of its own.
            host = f"//{headers.get('host', 'localhost')}"
            origin = headers.get("origin", host)
            is_named = origin in self.origins or "*" in self.origins
            if not (_names_loopback(host) and (is_named or _names_loopback(origin))):
                raise ApiError(
                    403,
                    "With no API key, only requests from and to localhost are answered. "
                    "Start the server with --api-key, or name a web page with --allow-origin.",
                    "host_not_allowed",
                )


def _check_origin(origin: object) -> str:
    """Validate an origin, and return it in the form that a browser sends."""
    if isinstance(origin, str) and re.fullmatch(r"\*|[\w+.-]+://[^/*\s]+/?", origin):
        return origin.rstrip("/").lower()
    raise BadArgument("allow_origin", f"must be like https://example.org, or *, not {origin!r}.")


def _names_loopback(url: str) -> bool:
    try:
        return _is_loopback(urlsplit(url).hostname or "")
    except ValueError:
        return False


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False
