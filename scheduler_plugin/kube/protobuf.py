"""Editing the metadata of an object in Kubernetes' protobuf encoding, which leaves all its other bytes as they are."""

from collections.abc import Iterator, Sequence

from scheduler_plugin.kube.errors import ApiError

_MAGIC = b"k8s\0"
# Field numbers: of the envelope, of every object, and of its metadata.
_OBJECT, _METADATA, _VERSION, _FINALIZERS = 2, 1, 6, 14
_VARINT, _DELIMITED = 0, 2  # the only wire types that those three have


def with_finalizers(stored: bytes, version: str, finalizers: Sequence[str]) -> bytes:
    """The body of an update that is refused unless the object is at this version."""
    try:
        if not stored.startswith(_MAGIC):
            raise ValueError("it lacks the prefix")
        envelope = stored.removeprefix(_MAGIC)
        whole = _get(envelope, _OBJECT)
        metadata = _set(_get(whole, _METADATA), _VERSION, version.encode())
        metadata = _set(metadata, _FINALIZERS, *map(str.encode, finalizers))
        return _MAGIC + _set(envelope, _OBJECT, _set(whole, _METADATA, metadata))
    except (ValueError, LookupError) as error:
        raise ApiError(0, "UnreadableAnswer", f"the answer is not an object in protobuf: {error}") from None


def _get(message: bytes, number: int) -> bytes:
    return {each: value for each, value, _ in _fields(message)}[number]


def _set(message: bytes, number: int, *values: bytes) -> bytes:
    others = [field for each, _, field in _fields(message) if each != number]
    return b"".join(others + [_varint(number << 3 | _DELIMITED) + _varint(len(each)) + each for each in values])


def _fields(message: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Each one's number, its value if that is delimited, and all its bytes."""
    start = 0
    while start < len(message):
        tag, at = _read_varint(message, start)
        size, at = _read_varint(message, at)
        end = at + size if tag & 7 == _DELIMITED else at
        if tag & 7 not in (_VARINT, _DELIMITED) or end > len(message):
            raise ValueError(f"field {tag >> 3} is malformed")
        yield tag >> 3, message[at:end], message[start:end]
        start = end


def _read_varint(message: bytes, at: int) -> tuple[int, int]:
    value, shift = message[at] & 0x7F, 0
    while message[at] & 0x80:
        at, shift = at + 1, shift + 7
        value |= (message[at] & 0x7F) << shift
    return value, at + 1


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)
