"""List prices per hour, for pods that declare no value and nodes that declare no cost."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from types import MappingProxyType

GIB = 2**30
THOUSANDTHS = ".milli"  # after a device's resource, for shares and partitions of it
# By resource, for a core, a GiB or one unit.
Prices = Mapping[str, float]

_NONE: Prices = MappingProxyType({})
_PER_UNIT = {"cpu": 0.03 / 1000, "memory": 0.004 / GIB, "ephemeral-storage": 0.0002 / GIB, "storage": 0.0002 / GIB}
_PER_ACCELERATOR = 2.0
_LOWEST = 0.001
_WHOLE = re.compile(
    r".*/gpu|google\.com/tpu|aws\.amazon\.com/neuron(device)?|habana\.ai/gaudi|gpu\.intel\.com/(i915|xe)"
    r"|deviceclass\.resource\.kubernetes\.io/(.*[.-])?(gpu|mig|tpu|neuron)([.-].*)?"
    r"|huawei\.com/Ascend\d+([A-Z]\d?)?"
)
_MIG = re.compile(r"nvidia\.com/mig-(?:([1-7])c\.)?([1-7])g\..+")
_MIG_SLICES = 7
# The name does not say among how many a GPU is shared.
_SHARERS = 4


def list_price(amounts: Iterable[tuple[str, int]], storage: int = 0, prices: Prices = _NONE) -> float:
    """`prices` take the place of the built-in ones."""
    total = storage * (prices["storage"] / GIB if "storage" in prices else _PER_UNIT["storage"])
    for name, amount in amounts:
        total += amount * (_price_of_one(name, prices) if prices else _built_in(name))
    return max(total, _LOWEST)


def accelerators(resource: str, prices: Prices = _NONE) -> float:
    """How many accelerators one unit counts for. Any other extended resource that has a price counts for one."""
    if part := _part_of(resource):
        return part[1] * accelerators(part[0], prices)
    return float(bool(_WHOLE.fullmatch(resource) or ("/" in resource and prices.get(resource))))


def _price_of_one(resource: str, prices: Prices) -> float:
    if resource in prices:
        return prices[resource] / price_unit(resource)
    if part := _part_of(resource):
        return part[1] * _price_of_one(part[0], prices)
    return _built_in(resource)


@lru_cache(1024)
def _built_in(resource: str) -> float:
    return _PER_UNIT.get(resource) or _PER_ACCELERATOR * accelerators(resource)


@lru_cache(1024)
def _part_of(resource: str) -> tuple[str, float] | None:
    """The resource that this one is a part of, and how large a part."""
    for suffix, parts in ((".shared", _SHARERS), (THOUSANDTHS, 1000)):
        whole = resource.removesuffix(suffix)
        if whole != resource and not whole.endswith((".shared", THOUSANDTHS)):
            return whole, 1 / parts
    if profile := _MIG.fullmatch(resource):
        return "nvidia.com/gpu", int(profile[1] or profile[2]) / _MIG_SLICES
    return ("aws.amazon.com/neuron", 0.5) if resource == "aws.amazon.com/neuroncore" else None


def priority_factor(priority: int) -> float:
    """1 at priority 0, and one more for each power of ten. A negative priority divides instead."""
    factor = 1 + math.log10(1 + abs(priority))
    return factor if priority >= 0 else 1 / factor


def price_unit(resource: str) -> float:
    """The amount that a policy's prices are given for: a core, a GiB or one unit."""
    if resource == "cpu":
        return 1000.0
    return GIB if resource in ("memory", "storage", "ephemeral-storage") or resource.startswith("hugepages-") else 1.0
