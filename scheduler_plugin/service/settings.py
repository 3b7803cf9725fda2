"""The service's settings: from a file, then the environment, then flags, the later winning."""

import difflib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, Field, NonNegativeInt, ValidationError, ValidationInfo, field_validator
from pydantic.alias_generators import to_camel

from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.config import Config, Duration, WholeSeconds
from scheduler_plugin.model.documents import Document, decode_text, documents
from scheduler_plugin.model.errors import BadInput, quoted
from scheduler_plugin.model.permissions import Permissions
from scheduler_plugin.planners.cache_settings import CacheSettings
from scheduler_plugin.service.status.settings import StatusSettings
from scheduler_plugin.stream.settings import KafkaSettings

ENVIRONMENT_PREFIX = "COUPLED_SCHEDULER_"

_ANY_NAME = "NAME"
_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")

Positive = Annotated[int, Field(ge=1)]
PoolName = Annotated[str, Field(pattern=r"^([a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)?$")]
Partitions = Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]


class LeaseSettings(Config):
    namespace: str = "default"  # in a pod, by default its own
    name: str = ""  # by default the scheduler's name and its pool's
    duration: Annotated[WholeSeconds, Field(ge=3)] = 10  # from the leader's last renewal until a standby takes over


class LogSettings(Config):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


class Settings(EngineSettings):
    pools: dict[PoolName, Partitions] = Field(default_factory=dict)  # every node pool's request partitions
    kafka: KafkaSettings = Field(default=KafkaSettings(), validate_default=True)
    kubeconfig: Path | None = None
    permissions: Permissions = Permissions()
    lease: LeaseSettings = LeaseSettings()
    log: LogSettings = LogSettings()
    status: StatusSettings = StatusSettings()
    cache: CacheSettings = CacheSettings()
    concurrent_writes: Positive = 32
    events: bool = True
    most_waiting: Positive = 50_000
    drain_time: Duration = 20.0

    @field_validator("pools")
    @classmethod
    def _check_pools(cls, pools: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
        owners: dict[int, str] = {}
        for pool, partitions in pools.items():
            for partition in partitions:
                if owners.setdefault(partition, pool) != pool:
                    raise ValueError(f"partition {partition} is in both {owners[partition]!r} and {pool!r}")
        return {pool: tuple(sorted(set(partitions))) for pool, partitions in pools.items()}

    @field_validator("kafka")
    @classmethod
    def _for_this_pool(cls, kafka: KafkaSettings, info: ValidationInfo) -> KafkaSettings:
        pool, pools = info.data.get("pool", ""), info.data.get("pools")
        if not pools:
            return kafka
        if kafka.partitions:
            raise ValueError("give pools or kafka.partitions, not both")
        needed = 1 + max(max(partitions) for partitions in pools.values())
        return kafka.model_copy(
            update={
                "group": ".".join(filter(None, (kafka.group, pool))),
                "partitions": pools.get(pool),
                "topic_partitions": max(kafka.topic_partitions, needed),
            }
        )

    @property
    def lease_name(self) -> str:
        return self.lease.name or "-".join(filter(None, (self.scheduler_name, self.pool)))

    def idle_entries(self) -> list[tuple[str, str]]:
        """Settings with entries that no name can match, such as `*`. They are accepted, and allow nothing."""
        permissions = self.permissions
        lists: dict[str, tuple[Iterable[str], str]] = {
            "permissions.namespaces": (permissions.namespaces, "[-a-z0-9]+"),
            "permissions.serviceAccounts": (permissions.service_accounts, "([-a-z0-9]+/)?[-.a-z0-9]+"),
            "permissions.capabilities": (permissions.capabilities, r"\w+"),
            "tenants": (self.tenants, "[-a-z0-9]+"),
        }
        return [(key, each) for key, (names, form) in lists.items() for each in names if not re.fullmatch(form, each)]

    @property
    def requests_may_administer(self) -> bool:
        return self.permissions.admin_access

    def partitions_of(self, pool: str) -> tuple[int, ...] | None:
        """Where that pool's requests go, or None for any partition."""
        if self.pools and pool not in self.pools:
            raise BadInput(f"node pool {quoted(pool)} is not one of pools: {', '.join(map(repr, self.pools))}")
        return self.pools.get(pool, self.kafka.partitions)


def load_settings(file: Path | None, flags: Document, environment: Mapping[str, str] = os.environ) -> Settings:
    """`flags` is shaped like the file, and None in it means that a flag was not given."""
    layers = {
        str(file): _from_file(file) if file else {},
        "the environment": _from_environment(environment),
        "a flag": flags,
    }
    merged: Document = {}
    for layer in layers.values():
        _merge(merged, layer)
    is_own_cluster = not (merged.get("kubeconfig") or environment.get("KUBECONFIG"))
    if is_own_cluster and "KUBERNETES_SERVICE_HOST" in environment and _OWN_NAMESPACE.is_file():
        merged, given = {"lease": {"namespace": _OWN_NAMESPACE.read_text().strip()}}, merged
        _merge(merged, given)
    try:
        return Settings.model_validate(merged)
    except ValidationError as error:
        raise BadInput("; ".join(_explain(dict(each), layers) for each in error.errors())) from None


def _from_file(file: Path) -> Document:
    try:
        found = list(documents(decode_text(file.read_bytes())))
    except OSError as error:
        raise BadInput(f"{file}: {error.strerror}") from None
    except BadInput as error:
        raise error.at(str(file)) from None
    if len(found) > 1 or not all(isinstance(document, dict) for document in found):
        raise BadInput(f"{file}: the settings are one mapping")
    return found[0] if found else {}


def _from_environment(environment: Mapping[str, str]) -> Document:
    found: Document = {}
    for name, text in environment.items():
        path = name.removeprefix(ENVIRONMENT_PREFIX).lower().split("__")
        # Kubernetes sets variables with the same prefix for a Service of this name.
        if name.startswith(ENVIRONMENT_PREFIX) and path[0] in Settings.model_fields:
            try:
                value: Any = json.loads(text) if _is_json(text) else text
            except ValueError:
                raise BadInput(f"{name}: a list or mapping is written as JSON") from None
            for part in reversed(path):
                value = {to_camel(part): value}
            _merge(found, value)
    return found


def _is_json(text: str) -> bool:
    """An IPv6 address opens with a bracket too, but ends with its port."""
    return text[:1] + text[-1:] in ("{}", "[]")


def _merge(into: Document, layer: Document) -> None:
    for key, value in layer.items():
        if isinstance(value, dict):
            if not isinstance(into.get(key), dict):
                into[key] = {}
            _merge(into[key], value)
        elif value is not None:
            into[key] = value


def _explain(error: dict[str, Any], layers: dict[str, Document]) -> str:
    path = [str(part) for part in error["loc"]]
    if path[:1] == ["tenants"]:
        del path[3:4]  # pydantic's name for the form of a share
    origin = next((name for name, layer in reversed(layers.items()) if _sets(layer, path)), "the settings")
    cause = error["msg"].removeprefix("Value error, ")
    if error["type"] == "extra_forbidden":
        cause = f"not a setting{_advice(path)}"
    elif error["type"] == "tuple_type":
        cause = "it must be a list, such as [a, b]"
    elif error["type"] in ("model_type", "dict_type"):
        cause = "it must be a mapping, with its keys indented below it"
    elif error["type"] == "string_type" and isinstance(error["input"], int):
        cause = "it must be text; put it in quotes"
    return f"{origin}: {'.'.join(path)}: {cause}" if path else f"{origin}: {cause}"


def _advice(path: list[str]) -> str:
    """What an unknown key may have been meant as."""
    *section, key = path
    known = list(_paths(Settings, ()))
    if path == ["config"]:
        return " here; it is a key of the chart's values, and what is under it goes at the top"
    if "." in key:
        nested = key.replace(".", ": {") + ": ..." + "}" * key.count(".")
        return f" when written with dots; nest it, as {nested}"
    beside = [each[-1] for each in known if len(each) == len(path) and all(map(_stands_for, each, section))]
    if elsewhere := [".".join(each[:-1]) or "the top" for each in known if each[-1] == key]:
        return f" here; it belongs under {' or '.join(elsewhere)}"
    close = difflib.get_close_matches(key, beside, n=1) or [
        ".".join(each) for each in known if difflib.get_close_matches(key, each[-1:], cutoff=0.8)
    ]
    return f"; did you mean {close[0]}?" if close else " here"


def _paths(kind: Any, above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield (path := (*above, field.alias or name))
            yield from _paths(field.annotation, path)
    else:
        for part in get_args(kind):
            yield from _paths(part, (*above, _ANY_NAME) if get_origin(kind) is dict else above)


def _stands_for(known: str, given: str) -> bool:
    return known in (_ANY_NAME, given, to_camel(given))


def _sets(layer: Any, path: list[str]) -> bool:
    for part in path:
        if isinstance(layer, dict):
            layer = layer.get(part)
    return bool(path) and layer is not None
