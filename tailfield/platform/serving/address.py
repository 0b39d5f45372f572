"""Where the server listens, and who may ask."""

from __future__ import annotations

import hashlib
import re
import socket
from dataclasses import dataclass

from tailfield.cluster.remote_checks import names_loopback
from tailfield.errors import InputError


@dataclass(frozen=True)
class Address:
    """Only the token's hash is kept, so that the token reaches no log of Ray's."""

    host: str
    port: int
    token_hash: bytes | None

    @classmethod
    def checked(cls, host: str, port: int, token: str | None) -> Address:
        """Refuse an open address without a token before anything is bound. Port 0 is a free one."""
        host = "127.0.0.1" if host == "localhost" else host
        if not token and not names_loopback(host):
            raise InputError(
                f"Other machines could reach {host!r}, so a bearer token is needed; "
                "set TAILFIELD_TOKEN to a long random text, or leave --host out."
            )
        if token and not re.fullmatch(r"[!-~]+", token):
            raise InputError("A header cannot carry this token; use ASCII without spaces.")
        return cls(host, _free_port(host, port), hash_token(token.encode()) if token else None)

    @property
    def url(self) -> str:
        return f"http://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def hash_token(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()


def _free_port(host: str, port: int) -> int:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.create_server((host, port), family=family) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(
            f"Port {port} of {host} cannot be used ({cause}); choose another --port or --host."
        ) from None
