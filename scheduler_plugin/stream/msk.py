"""Logs in to Amazon MSK with IAM, as whoever botocore finds credentials for."""

import functools
import os
import threading
from typing import Any

from kafka.net.sasl import register_sasl_mechanism
from kafka.net.sasl.msk import AwsMskIamClient, SaslMechanismAwsMskIam

from scheduler_plugin.stream.credentials import LoginError, LoginSetupError

_lock = threading.Lock()  # A botocore session is not safe across threads.


class _Mechanism(SaslMechanismAwsMskIam):  # type: ignore[misc]
    """The library's own looks up credentials afresh for each connection, which with a role is a call to AWS."""

    def auth_bytes(self) -> bytes:
        region, keys = _identity()
        signed: bytes = AwsMskIamClient(self.host, keys.access_key, keys.secret_key, region, keys.token).first_message()
        return signed


def prepare_iam() -> None:
    """Call it before connecting. It fails with the cause, where the library would retry until it times out."""
    _identity()
    register_sasl_mechanism("AWS_MSK_IAM", _Mechanism, overwrite=True)


def _identity() -> tuple[str, Any]:
    with _lock:
        session = _session()
        try:
            region = os.environ.get("AWS_REGION") or session.get_config_variable("region")
            found = region and session.get_credentials()
            keys = found and found.get_frozen_credentials()
        except Exception as error:  # Its providers share no class of errors.
            raise LoginError(f"cannot get AWS credentials for AWS_MSK_IAM: {error}") from error
    if not region:
        raise LoginSetupError("AWS_MSK_IAM needs the cluster's region: set AWS_REGION")
    if not keys:
        raise LoginError("AWS_MSK_IAM found no AWS credentials: give the pod a role, or set AWS_ACCESS_KEY_ID")
    return region, keys


@functools.cache
def _session() -> Any:
    try:
        from botocore.session import Session
    except ImportError:
        raise LoginSetupError("AWS_MSK_IAM needs botocore: install coupled-scheduler with its extra msk") from None
    return Session()
