"""Released bytes. Every later release must still read them, so none may be edited."""

import json
from pathlib import Path
from typing import get_args

import msgspec
import pytest

from meshkey.agent.cutover.records import Kept, Staging
from meshkey.controller.mesh.state import State
from meshkey.crypto import schedule
from meshkey.crypto.identity import Root
from meshkey.protocol import stored
from meshkey.protocol.membership.frames import Proof
from meshkey.protocol.membership.roll_call import AddressProof
from meshkey.protocol.wire import envelope, messages

SNAPSHOT = json.loads(Path(__file__).with_name("format-1.json").read_text())
CUTOVER = json.loads(Path(__file__).with_name("format-1-cutover.json").read_text())
SNAPSHOTS = [json.loads(each.read_text()) for each in Path(__file__).parent.glob("format-*.json")]
MESSAGES = [*get_args(messages.Inbound), *get_args(messages.CommandReply), messages.Answer]


def extends(new, old):
    """Whether `new` is `old`, but for fields added since."""
    if isinstance(old, dict):
        return all(extends(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) >= len(old) and all(map(extends, new, old))
    return new == old


@pytest.mark.parametrize("kind", MESSAGES)
def test_messages(kind):
    (snapshot,) = [each for each in SNAPSHOTS if kind.__name__ in each["messages"]]
    root = Root(bytes.fromhex(snapshot["root"]))
    _, body = envelope.authenticate(root, bytes.fromhex(snapshot["messages"][kind.__name__]))
    again = msgspec.msgpack.encode(envelope.decode(body, kind))
    assert extends(msgspec.msgpack.decode(again), msgspec.msgpack.decode(body))


@pytest.mark.parametrize(
    "kind",
    [
        stored.ManifestRecord,
        stored.SharesRecord,
        stored.SessionsRecord,
        stored.NeighboursRecord,
        stored.CutoverRecord,
        State,
        Staging,
        Kept,
    ],
)
def test_stored_files(kind):
    document = (SNAPSHOT["stored"] | CUTOVER["stored"])[kind.__name__]
    assert extends(json.loads(msgspec.json.encode(msgspec.convert(document, kind))), document)


def test_the_key_schedule():
    message = schedule.session_message(bytes(16), 1, 2)
    key = schedule.backbone_key(schedule.session_secret(message), 3)
    assert [key.hex(), schedule.fingerprint(key)] == SNAPSHOT["schedule"]


def test_the_tags_on_the_wire():
    released = (
        "addressproof answer confirmation deal dealorder inquiry introduction invitation manifest "
        "offer plea proof refusal report request transcript trial verdict"
    )
    tags = [each.__struct_config__.tag for each in (*MESSAGES, Proof, AddressProof)]
    assert len(set(tags)) == len(tags)
    assert set(tags) >= set(released.split())
