"""What every Kubernetes object has on the wire, and decoding into the fields that scheduling reads."""

from functools import cache
from typing import Any, TypeVar

import msgspec

from scheduler_plugin.model.documents import Document, tidy
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.keys import PREFIX
from scheduler_plugin.model.stored_json import read_json

# JSON from the API server, or a document from a file or record.
Encoded = bytes | msgspec.Raw | Document


class Wire(msgspec.Struct, frozen=True, gc=False, rename="camel", omit_defaults=True):
    pass


class Owner(Wire, frozen=True):
    kind: str = ""
    name: str = ""
    uid: str = ""
    controller: bool = False


class Metadata(Wire, frozen=True):
    name: str = ""
    generate_name: str = ""
    namespace: str = ""
    uid: str = ""
    resource_version: str = ""
    creation_timestamp: str | None = None
    deletion_timestamp: str | None = None
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}
    owner_references: tuple[Owner, ...] = ()

    @property
    def key(self) -> str:
        return f"{self.namespace or 'default'}/{self.name}"

    @property
    def ours(self) -> dict[str, str]:
        """This scheduler's keys. They count as labels too, since some tools set nothing else; an annotation wins."""
        return {
            key: text
            for part in (self.labels, self.annotations)
            for key, text in part.items()
            if key.startswith(PREFIX)
        }

    def place_of(self, key: str) -> str:
        return "metadata.annotations" if key in self.annotations else "metadata.labels"

    @property
    def controller(self) -> Owner | None:
        for owner in self.owner_references:
            if owner.controller:
                return owner
        return None


class Condition(Wire, frozen=True):
    type: str = ""
    status: str = ""
    reason: str = ""


class Resources(Wire, frozen=True):
    requests: dict[str, str] = {}
    limits: dict[str, str] = {}


class Object(Wire, frozen=True):
    metadata: Metadata = msgspec.field(default_factory=Metadata)


W = TypeVar("W", bound=msgspec.Struct)


def decode(encoded: Encoded, into: type[W]) -> W:
    """Decode the fields of `into`, or raise BadInput naming the field at fault."""
    try:
        if isinstance(encoded, dict):
            return msgspec.convert(encoded, into)
        decoded: W = read_json(_decoder(into).decode, encoded)
        return decoded
    except msgspec.ValidationError:
        document = encoded if isinstance(encoded, dict) else read_json(msgspec.json.decode, encoded)
    try:
        return msgspec.convert(tidy(document), into)
    except msgspec.ValidationError as error:
        raise field_error(error) from None


def field_error(error: msgspec.ValidationError) -> BadInput:
    cause, _, place = str(error).partition(" - at `$.")
    cause = cause[0].lower() + cause[1:200].replace("`", "")
    return BadInput(f"{place.rstrip('`')}: {cause}" if place else cause)


@cache
def _decoder(into: Any) -> Any:
    return msgspec.json.Decoder(into)
