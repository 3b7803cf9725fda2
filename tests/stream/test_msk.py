"""The IAM login, with made-up keys. Nothing here opens a connection or looks for real credentials."""

import datetime
import json
import os
import socket
import sys
from urllib.parse import parse_qsl, urlsplit

import pytest
from botocore import auth, credentials
from botocore.awsrequest import AWSRequest
from kafka.net.sasl import get_sasl_mechanism

from scheduler_plugin.stream import KafkaSettings, StreamError, msk
from scheduler_plugin.stream.connection import connect

HOST = "broker.invalid"
KEYS = {"AWS_ACCESS_KEY_ID": "MADEUPKEY", "AWS_SECRET_ACCESS_KEY": "made-up-secret", "AWS_SESSION_TOKEN": "made/up+1"}


@pytest.fixture(autouse=True)
def lookups(monkeypatch, tmp_path):
    """Leaves botocore the environment as its only source, and counts how often it is set up."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    absent = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), str(tmp_path / "absent"))
    for name, value in (KEYS | absent | {"AWS_EC2_METADATA_DISABLED": "true", "AWS_REGION": "eu-west-1"}).items():
        monkeypatch.setenv(name, value)
    made = []

    def environment_only(*_, **__):
        made.append(credentials.CredentialResolver([credentials.EnvProvider()]))
        return made[-1]

    monkeypatch.setattr(credentials, "create_credential_resolver", environment_only)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("a host was looked up"))
    msk._session.cache_clear()
    yield made
    msk._session.cache_clear()


def first_message():
    """What a client with these settings would send to log in."""
    options = connect(dict, KafkaSettings(bootstrap_servers=HOST, tls={}, sasl={"mechanism": "AWS_MSK_IAM"}))
    return json.loads(get_sasl_mechanism(options["sasl_mechanism"])(host=HOST, **options).auth_bytes())


def test_the_signature_is_the_one_that_botocore_makes(monkeypatch):
    message = first_message()
    signed_at = datetime.datetime.strptime(message["x-amz-date"], "%Y%m%dT%H%M%SZ")
    monkeypatch.setattr(auth, "get_current_datetime", lambda: signed_at)
    request = AWSRequest("GET", f"https://{HOST}/", params={"Action": "kafka-cluster:Connect"})
    auth.SigV4QueryAuth(credentials.Credentials(*KEYS.values()), "kafka-cluster", "eu-west-1", 900).add_auth(request)
    expected = {name.lower(): value for name, value in parse_qsl(urlsplit(request.url).query)}
    assert "x-amz-signature" in expected
    assert expected.items() <= message.items()
    assert "made-up-secret" not in str(message)


def test_credentials_are_looked_up_once(lookups):
    first_message()
    first_message()
    assert len(lookups) == 1


@pytest.mark.parametrize(
    ("unset", "cause"),
    [
        ("AWS_REGION", "set AWS_REGION"),
        ("AWS_ACCESS_KEY_ID", "found no AWS credentials"),
        ("AWS_SECRET_ACCESS_KEY", "cannot get AWS credentials.*AWS_SECRET_ACCESS_KEY"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, unset, cause):
    monkeypatch.delenv(unset)
    with pytest.raises(StreamError, match=cause):
        first_message()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "botocore.session", None)
    with pytest.raises(StreamError, match=r"with its extra msk"):
        first_message()
