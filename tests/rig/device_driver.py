"""Stands in for the controller of a driver whose devices must be attached before their pod is bound."""

from datetime import UTC, datetime

from tests.rig.client import ignoring
from tests.rig.devices import allocated
from tests.rig.stand_in import StandIn

_IDENTITY = ("driver", "pool", "device", "shareID")


class DeviceDriver(StandIn):
    """Meets every binding condition of every allocation."""

    def __init__(self, kubeconfig):
        super().__init__(kubeconfig, {"ResourceClaim": {}})

    def reconcile(self, kind, claim):
        metadata, now = claim["metadata"], datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        met = {"status": "True", "reason": "Attached", "message": "", "lastTransitionTime": now}
        devices = [
            {key: result.get(key) for key in _IDENTITY} | {"conditions": [met | {"type": each} for each in conditions]}
            for result in allocated(claim)
            if (conditions := result.get("bindingConditions"))
        ]
        if devices and not claim["status"].get("devices"):
            patch = {"metadata": {"resourceVersion": metadata["resourceVersion"]}, "status": {"devices": devices}}
            with ignoring(404, 409):  # The watch brings the newer version.
                self.client.patch(kind, metadata["name"], patch, metadata["namespace"], "status")


if __name__ == "__main__":
    DeviceDriver.main()
