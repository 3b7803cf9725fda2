"""Faults of devices and their drivers, for a FaultRun. Each ends before its function returns."""

import contextlib

from tests.rig.device_driver import DeviceDriver
from tests.rig.devices import allocated, device, device_claim, device_class, exactly, from_claim, pool
from tests.service import traffic
from tests.service.fault_run_cluster import PLACED, workers

_DRIVER = "slow.example.com"


def republish_devices(run):
    """Every pool goes away, as when its driver restarts, and comes back as a new generation while it is in use."""
    client = run.live.client
    for each in client.list("ResourceSlice"):
        client.delete("ResourceSlice", each["metadata"]["name"])
    run.send_traffic(20)
    client.create_many(each for name in workers(run) for each in traffic.gpus_of(name, generation=run.sent))
    run.send_traffic(30)


def attach_a_device_late(run):
    """The leader dies while it waits for the driver, and its successor binds the pod."""
    with _waiting_for_a_device(run) as name, DeviceDriver(run.live.cluster.kubeconfig):
        run.expect_answer(name, PLACED)


def never_attach_a_device(run):
    """The same, but the request is cancelled. Its claim is not its own, and outlives it."""
    with _waiting_for_a_device(run) as name:
        run.send(None, key=f"default/{name}".encode())
        run.expect_answer(name, "rejected Cancelled")


@contextlib.contextmanager
def _waiting_for_a_device(run):
    client, name, node = run.live.client, f"attaching-{run.sent}", run.chance.choice(workers(run))
    slow = device(name, bindingConditions=["Attached"], bindingFailureConditions=["Failed"])
    made = [
        device_class(name, f'device.driver == "{_DRIVER}"'),
        *pool(_DRIVER, node, [slow], nodeName=node),
        device_claim(name, exactly(name)),
    ]
    client.create_many(made)
    run.send(traffic.sure_pod(name, resourceClaims=[from_claim(name)]), key=f"default/{name}".encode())
    run.expect(lambda: allocated(client.get("ResourceClaim", name)), f"{name} to be allocated")
    run.replicas.await_leader().kill()
    run.replicas.await_leader()
    if run.answer(name):
        run.complain(f"{name} was answered before its device was ready")
    yield name
    run.expect(lambda: not allocated(client.get("ResourceClaim", name)), f"{name} to be freed")
    for each in made:
        client.delete(each["kind"], each["metadata"]["name"])


FAULTS = {
    "republish devices": republish_devices,
    "attach a device late": attach_a_device_late,
    "never attach a device": never_attach_a_device,
}
