"""What can go wrong in talking to the API server."""

from typing import TypeVar

import msgspec

from scheduler_plugin.model.stored_json import read_json

_T = TypeVar("_T")
_LONGEST_PLAIN_MESSAGE = 500


class CredentialsError(Exception):
    """The cluster's address or credentials cannot be read."""


class NotLeader(Exception):
    """A write was withheld because `may_write()` was false. An earlier attempt at it may have landed."""


class Cause(msgspec.Struct, frozen=True):
    reason: str = ""
    message: str = ""
    field: str = ""


class _Details(msgspec.Struct, frozen=True):
    causes: tuple[Cause, ...] = ()


class _Status(msgspec.Struct):
    code: int = 0
    reason: str = ""
    message: str = ""
    details: _Details | None = None


class ApiError(Exception):
    """A request failed. `status` is the HTTP status, or 0 when no usable answer came."""

    def __init__(
        self, status: int, reason: str, message: str, causes: tuple[Cause, ...] = (), retry_after: float = 0.0
    ) -> None:
        super().__init__(" ".join(str(part) for part in (status, reason) if part) + f": {message}")
        self.status = status
        self.reason = reason
        self.message = message
        self.causes = causes
        self.retry_after = retry_after

    @classmethod
    def from_answer(cls, status: int, body: bytes, retry_after: str = "") -> "ApiError":
        """Read a Status object, or the plain text that throttling and proxies answer with."""
        try:
            answer = msgspec.json.decode(body, type=_Status)
        except (msgspec.DecodeError, UnicodeDecodeError):
            answer = _Status(message=body[:_LONGEST_PLAIN_MESSAGE].decode(errors="replace").strip())
        causes = answer.details.causes if answer.details else ()
        wait = float(retry_after) if retry_after.isdecimal() else 0.0
        return cls(status or answer.code, answer.reason, answer.message, causes, wait)

    @property
    def transient(self) -> bool:
        """The same request may succeed later, and this one may have taken effect."""
        return self.status in (0, 401, 408, 429) or self.status >= 500

    @property
    def is_denial(self) -> bool:
        """A webhook said no. It may pick any status, so a 429 or 503 from it says nothing of the server."""
        return self.message.startswith("admission webhook ")

    @property
    def is_outage(self) -> bool:
        """The server is away or busy. A 500 or 504, as from a broken or slow webhook, is about this request."""
        return self.transient and self.status not in (500, 504) and not self.is_denial

    def caused_by(self, reason: str) -> bool:
        return any(cause.reason == reason for cause in self.causes)


def decode_answer(decoder: msgspec.json.Decoder[_T], body: bytes | msgspec.Raw) -> _T:
    try:
        return read_json(decoder.decode, body)
    except msgspec.DecodeError as error:
        raise ApiError(0, "UnreadableAnswer", str(error)) from error
