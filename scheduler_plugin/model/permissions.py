"""What a request may ask for. Whoever can write to the topic creates pods with the scheduler's rights."""

from collections.abc import Iterator
from typing import Any

from scheduler_plugin.model.config import Config
from scheduler_plugin.model.documents import Document
from scheduler_plugin.model.errors import BadInput, quoted

_SAFE_SELINUX_TYPES = (None, "", "container_t", "container_init_t", "container_kvm_t", "container_engine_t")
_APPARMOR_ANNOTATION = "container.apparmor.security.beta.kubernetes.io/"


class Permissions(Config):
    namespaces: tuple[str, ...] = ("default",)
    service_accounts: tuple[str, ...] = ("default",)  # `name` in every listed namespace, or `namespace/name`
    capabilities: tuple[str, ...] = ()
    privileged: bool = False
    host_namespaces: bool = False
    host_paths: bool = False
    system_priority_classes: bool = False
    admin_access: bool = False  # to devices. It is asked for in a claim, so the engine checks it.

    def check(self, namespace: str, pod: Document, place: str) -> None:
        """Raise BadInput unless the pod, or pod template at `place`, is permitted."""
        if namespace not in self.namespaces:
            raise BadInput(
                f"metadata.namespace: {quoted(namespace)} is not listed in permissions.namespaces",
                "NamespaceNotAllowed",
            )
        for field, setting in self._breaches(namespace, pod):
            raise BadInput(f"{place}{field} is not allowed by permissions.{setting}", "NotAllowed")

    def _breaches(self, namespace: str, pod: Document) -> Iterator[tuple[str, str]]:
        spec = pod["spec"]
        for field in ("serviceAccountName", "serviceAccount"):
            account = spec.get(field) or spec.get("serviceAccountName") or spec.get("serviceAccount") or "default"
            if account not in self.service_accounts and f"{namespace}/{account}" not in self.service_accounts:
                yield f"spec.{field} {quoted(account)}", "serviceAccounts"
        if not self.host_namespaces:
            yield from (
                (f"spec.{key}", "hostNamespaces") for key in ("hostNetwork", "hostPID", "hostIPC") if spec.get(key)
            )
        if not self.system_priority_classes and spec.get("priorityClassName", "").startswith("system-"):
            yield "spec.priorityClassName", "systemPriorityClasses"
        if not self.host_paths:
            for index, volume in enumerate(spec.get("volumes", ())):
                # These run or mount something on the node itself.
                for kind in ("hostPath", "flexVolume", "gitRepo"):
                    if volume.get(kind) is not None:
                        yield f"spec.volumes[{index}].{kind}", "hostPaths"
        if not self.privileged:
            for key, value in pod.get("metadata", {}).get("annotations", {}).items():
                if key.startswith(_APPARMOR_ANNOTATION) and value == "unconfined":
                    yield "metadata.annotations: an unconfined AppArmor profile", "privileged"
        yield from self._context_breaches("spec", spec)
        for group in ("containers", "initContainers"):
            for index, container in enumerate(spec.get(group, ())):
                yield from self._context_breaches(f"spec.{group}[{index}]", container)
                if not self.host_namespaces:
                    yield from ((f"spec.{group}[{index}].{key}", "hostNamespaces") for key in _other_hosts(container))

    def _context_breaches(self, place: str, holder: Document) -> Iterator[tuple[str, str]]:
        context = _part(holder, "securityContext")
        if not context:
            return
        added = _part(context, "capabilities").get("add") or []
        for capability in added if isinstance(added, list) else [added]:
            if capability not in self.capabilities:
                yield f"{place}.securityContext.capabilities.add {quoted(capability)}", "capabilities"
        lifted = {
            "privileged": context.get("privileged"),
            "procMount": context.get("procMount") == "Unmasked",
            "windowsOptions.hostProcess": _part(context, "windowsOptions").get("hostProcess"),
            "seccompProfile": _part(context, "seccompProfile").get("type") == "Unconfined",
            "appArmorProfile": _part(context, "appArmorProfile").get("type") == "Unconfined",
            "seLinuxOptions.type": _part(context, "seLinuxOptions").get("type") not in _SAFE_SELINUX_TYPES,
            "seLinuxOptions.user": _part(context, "seLinuxOptions").get("user"),
            "seLinuxOptions.role": _part(context, "seLinuxOptions").get("role"),
        }
        if not self.privileged:
            yield from ((f"{place}.securityContext.{field}", "privileged") for field, on in lifted.items() if on)


def _other_hosts(container: Document) -> Iterator[str]:
    """The kubelet makes these calls itself, from the node's network."""
    hooks = {key: _part(container, key) for key in ("livenessProbe", "readinessProbe", "startupProbe")}
    hooks |= {f"lifecycle.{key}": _part(_part(container, "lifecycle"), key) for key in ("postStart", "preStop")}
    for place, hook in hooks.items():
        yield from (
            f"{place}.{call}.host" for call in ("httpGet", "tcpSocket") if hook and _part(hook, call).get("host")
        )


def _part(holder: Document, key: str) -> dict[str, Any]:
    """A mapping, or nothing. The API server refuses any other type there."""
    part = holder.get(key)
    return part if isinstance(part, dict) else {}
