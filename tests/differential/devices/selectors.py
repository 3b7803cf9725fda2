"""The selectors of the random claims, each beside a twin in Python, so that allocations are checked without CEL."""

from collections.abc import Callable
from typing import NamedTuple

from kubernetes.utils import parse_quantity

GPU, NIC, FABRIC = "gpu.example.com", "nic.example.com", "fabric.example.com"
ROOT = "resource.kubernetes.io/pcieRoot"
GI = 2**30


class Device:
    """One device of a stored slice. A name without a domain is its driver's."""

    def __init__(self, stored, slice_spec):
        self.stored, self.driver, self.pool = stored, slice_spec["driver"], slice_spec["pool"]["name"]
        self.key = self.driver, self.pool, stored["name"]
        self.reach = stored if slice_spec.get("perDeviceNodeSelection") else slice_spec
        self.is_shared = stored.get("allowMultipleAllocations", False)
        self.attributes = {self._full(name): each for name, each in stored.get("attributes", {}).items()}
        self.capacity = stored.get("capacity", {})

    def __getitem__(self, name):
        (value,) = self.attributes[self._full(name)].values()
        return value

    def __contains__(self, name):
        return self._full(name) in self.attributes

    def amount(self, name):
        return parse_quantity(self.capacity[name]["value"])

    def version(self):
        """Of its driver. A pre-release sorts before its release."""
        release, _, earlier = self["driverVersion"].partition("-")
        return (*map(int, release.split(".")), not earlier)

    def _full(self, name):
        return name if "/" in name else f"{self.driver}/{name}"


class Selector(NamedTuple):
    expression: str
    twin: Callable[[Device], bool]


_GPU, _MEMORY = f'device.attributes["{GPU}"]', f'device.capacity["{GPU}"].memory'
_VERSION = f"{_GPU}.driverVersion"

# For devices of the GPU driver, by the feature that they use.
OF_GPUS = {
    "attributes": [
        Selector(f'{_GPU}.model == "a100"', lambda d: d["model"] == "a100"),
        Selector(f'{_GPU}["model"] in ["h100", "l4"]', lambda d: d["model"] in ("h100", "l4")),
        Selector(f"{_GPU}.index % 2 == 0 || {_GPU}.numa > 0", lambda d: d["index"] % 2 == 0 or d["numa"] > 0),
        Selector(f"{_GPU}.healthy", lambda d: d["healthy"]),
        Selector(f"has({_GPU}.link)", lambda d: "link" in d),
        Selector(f'"link" in {_GPU} ? {_GPU}.link == "x" : true', lambda d: "link" not in d or d["link"] == "x"),
        Selector(f'{_GPU}.link == "x" || !has({_GPU}.link)', lambda d: "link" not in d or d["link"] == "x"),
        Selector(f'{_GPU}.index != "0"', lambda d: True),
    ],
    "quantities": [
        Selector(f'{_MEMORY}.compareTo(quantity("40Gi")) >= 0', lambda d: d.amount("memory") >= 40 * GI),
        Selector(f'{_MEMORY}.isGreaterThan(quantity("40G"))', lambda d: d.amount("memory") > 40e9),
        Selector(f'{_MEMORY}.isLessThan(quantity("0.02Ti"))', lambda d: d.amount("memory") < 20.48 * GI),
        Selector(f'{_MEMORY} == quantity("40960Mi")', lambda d: d.amount("memory") == 40 * GI),
        Selector(
            f'{_MEMORY}.sub(quantity("20Gi")).isGreaterThan(quantity("0"))', lambda d: d.amount("memory") > 20 * GI
        ),
        Selector(f"{_MEMORY}.add(1).asInteger() > 40000000000", lambda d: d.amount("memory") >= 40e9),
        Selector(f"{_MEMORY}.asApproximateFloat() < 4.1e10", lambda d: d.amount("memory") < 41e9),
    ],
    "versions": [
        Selector(f'{_VERSION}.isGreaterThan(semver("1.9.0"))', lambda d: d.version() > (1, 9, 0, True)),
        Selector(f'{_VERSION}.isLessThan(semver("2.0.0"))', lambda d: d.version() < (2, 0, 0, True)),
        Selector(f'{_VERSION}.compareTo(semver("v1.10", true)) == 0', lambda d: d.version() == (1, 10, 0, True)),
        Selector(f'{_VERSION} == semver("2.0.0")', lambda d: d.version() == (2, 0, 0, True)),
        Selector(f"{_VERSION}.major() == 1 && {_VERSION}.minor() > 9", lambda d: (1, 10) <= d.version() < (2,)),
    ],
    "functions": [
        Selector(f"cel.bind(g, {_GPU}, g.numa == 1 && g.healthy)", lambda d: d["numa"] == 1 and d["healthy"]),
        Selector(f'{_GPU}.?link.orValue("x") == "x"', lambda d: "link" not in d or d["link"] == "x"),
        Selector(f'{_GPU}.model.upperAscii().startsWith("H")', lambda d: d["model"] == "h100"),
        Selector(f'{_GPU}.model.matches("^[ah]1.0$")', lambda d: d["model"] != "l4"),
        Selector(f"[0, 3].exists(i, i == {_GPU}.index)", lambda d: d["index"] in (0, 3)),
        Selector(f'{_GPU}.exists(name, name == "link")', lambda d: "link" in d),
        Selector(f'sets.contains(["l4", "a100"], [string({_GPU}.model)])', lambda d: d["model"] != "h100"),
        Selector(f'string({_GPU}.model).find("[0-9]+") == "100"', lambda d: d["model"] != "l4"),
    ],
    "errors": [Selector(f'{_GPU}.link == "x"', lambda d: d["link"] == "x")],
}
OF_ANY = [
    Selector(f'device.driver != "{GPU}"', lambda d: d.driver != GPU),
    Selector("device.allowMultipleAllocations", lambda d: d.is_shared),
    Selector(f'!has(device.attributes["{NIC}"].index)', lambda d: d.driver != NIC),
    Selector('device.attributes["unknown.example.com"].size() == 0', lambda d: True),
    Selector(
        'device.attributes["resource.kubernetes.io"].?pcieRoot.orValue("") == "pci0"',
        lambda d: ROOT in d and d[ROOT] == "pci0",
    ),
]
OF_CLASSES = {
    "gpu": [
        Selector(f'device.driver == "{GPU}"', lambda d: d.driver == GPU),
        Selector(f'{_GPU}.type == "whole"', lambda d: d["type"] == "whole"),
    ],
    "part": [
        Selector(
            f'device.driver == "{GPU}" && {_GPU}.type == "part"', lambda d: d.driver == GPU and d["type"] == "part"
        )
    ],
    "nic": [Selector(f'device.driver == "{NIC}"', lambda d: d.driver == NIC)],
    "fabric": [Selector(f'device.driver == "{FABRIC}"', lambda d: d.driver == FABRIC)],
    "any": [],
}
TWINS = dict(each for group in (*OF_GPUS.values(), OF_ANY, *OF_CLASSES.values()) for each in group)
