"""What a request may not do with device claims. Those are objects of their own, so its manifest does not tell."""

from scheduler_plugin.cluster.devices.claims import claim_key
from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.cluster.state import Cluster
from scheduler_plugin.model.pod import Pod


def not_permitted(cluster: Cluster, pod: Pod) -> Refusal | None:
    if not (pod.devices and (pod.source or pod.devices.is_request)):
        return None
    claims = cluster.devices.claims
    for index, use in enumerate(pod.devices.claims):
        claim, place = claims.claims.get(claim_key(pod, use) or ""), f"spec.resourceClaims[{index}]"
        if claim and use.claim and claim.owner and claim.owner.kind == "Pod":
            return Refusal("NotAllowed", f"{place}: resource claim {claim.key} was made for another pod")
        asked = claim or claims.templates.get(f"{pod.namespace}/{use.template}")
        is_granted = claim and claim.allocation and any(each.is_admin for each in claim.allocation.grants)
        if asked and (asked.spec.is_admin or is_granted) and not cluster.settings.requests_may_administer:
            return Refusal(
                "NotAllowed", f"{place}: adminAccess in {asked.key} is not allowed by permissions.adminAccess"
            )
    return None
