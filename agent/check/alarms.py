"""What the running daemon knows of partials, revocations, peers and twins, from its metrics."""

from collections.abc import Iterator, Sequence
from datetime import timedelta

from prometheus_client.samples import Sample

from ...protocol.wire.fields import CROWDED


def check_alarms(samples: Sequence[Sample]) -> Iterator[tuple[str, str]]:
    """Each one's code and message."""
    raised = [each for each in samples if each.value > 0]
    in_grace = any(each.name == "meshkey_revocation_grace_seconds" for each in raised)
    for sample in raised:
        match sample.name.removeprefix("meshkey_"), sample.labels:
            case "bad_partials_total", {"core": core}:
                yield "bad_partials", f"{core} has sent wrong partials"
            case "partials_missing", {"core": core}:
                yield "missing_partials", f"{core} answers without its partial"
            case "revocation_grace_seconds", _:
                left = timedelta(seconds=round(min(sample.value, 1e9)))
                yield "in_grace", f"a revoked router has the mesh's key for another {left}"
            case "revocations_fill", _ if sample.value > CROWDED:
                yield "revocations_fill", f"revocations take {sample.value:.0%} of their room"
            case "twin", {"twin": name}:
                yield "twins", f"the identity of {name} runs on two daemons"
            case "link_mute", {"peer": peer}:
                yield "mute_link", f"the link to {peer} is established, but passes no data"
            case "link_unproven", {"peer": peer}:
                yield "unproven_peer", f"{peer} has the key, but does not prove who it is"
            case "sae_revoked_station", {"peer": peer, "member": name, "state": "peered"}:
                if not in_grace:
                    yield "revoked_peer", f"{name} is revoked, and is peered as {peer}"
