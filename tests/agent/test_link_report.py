"""From the back ends' findings to the signed report, the metrics and `meshkeyd check`."""

import pytest
from msgspec.structs import replace
from prometheus_client.samples import Sample

from meshkey.agent.backends import MacsecBackend, SaeBackend
from meshkey.agent.backends.context import BackendContext
from meshkey.agent.backends.sae.metrics import SaeMetrics
from meshkey.agent.check.alarms import check_alarms
from meshkey.agent.check.findings import ADVICE
from meshkey.agent.config import Config, DeclaredLink
from meshkey.agent.link_report import LinkReport
from meshkey.agent.metrics import Metrics
from meshkey.agent.radio.stations import ESTABLISHED, Device, Dump, Station
from meshkey.crypto.identity import Authority
from meshkey.protocol.router.router import Router
from meshkey.protocol.stored import MemoryStore
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.fields import MAX_CORES, MAX_MESSAGE_BYTES
from meshkey.protocol.wire.links import PeerTest
from meshkey.protocol.wire.manifest import Position, Slot
from meshkey.protocol.wire.messages import CAPABILITIES, MAX_TWINS, Report, Status

ME, A, B, C = (f"02:00:00:00:00:0{each}" for each in "0abc")
NAME, UNTESTED = "n" * 63, (None, None, False)


def new_report(backend, declared=0):
    context = BackendContext(None, None, None, None, print)
    config = Config(link=(DeclaredLink(NAME, 0.1),) * declared, backend=(backend,))
    return LinkReport(config, [context]), context


def look(report, now, received, interface="mesh0"):
    stations = tuple(Station(mac, ESTABLISHED, data_received=n) for mac, n in received.items())
    report.seen = report.radios.report(Dump((Device(interface, ME, "mesh", 1, stations),)), now)
    return [(each.backend, each.member, each.mute) for each in report.for_a_message(now).links]


def test_data_overrules_silence_only_from_a_peer_that_has_never_answered():
    report, context = new_report(SaeBackend("mesh0"))
    context.findings = {A: PeerTest(mute=True, never_answered=True), B: PeerTest("b", mute=True)}
    rest = [("sae", "b", True), UNTESTED]
    assert look(report, 0, {A: 0, B: 0, C: 0}) == [("sae", None, True), *rest]
    assert look(report, 10, {A: 3, B: 3, C: 0}) == [("sae", None, False), *rest]
    assert look(report, 700, {A: 3, B: 9, C: 0}) == [("sae", None, True), *rest]
    assert look(report, 710, {A: 0, B: 0}, "another") == [UNTESTED] * 2


def test_under_macsec_a_peer_is_mute_once_it_has_had_time_to_prove_itself():
    report, context = new_report(MacsecBackend("mesh0"))
    assert look(report, 0, {A: 0, B: 0}) == look(report, 35, {A: 0, B: 0}) == [UNTESTED] * 2
    context.proving_since, context.findings = 35, {A: PeerTest("a")}
    proven = ("macsec", "a", False)
    assert look(report, 60, {A: 1, B: 1, C: 1}) == [proven, UNTESTED, UNTESTED]
    assert look(report, 70, {A: 2, B: 2, C: 2}) == [proven, ("macsec", None, True), UNTESTED]


@pytest.mark.parametrize("declared", [0, 256])
def test_the_fullest_report_fits_a_message_and_keeps_what_is_wrong(declared):
    report, context = new_report(SaeBackend("mesh0"), declared)
    macs = [f"02:00:00:00:01:{each:02x}" for each in range(256)]
    stations = tuple(
        Station(mac, ESTABLISHED, 999.1 - n, None, 0.1, -128) for n, mac in enumerate(macs)
    )
    devices = [Device(f"mesh{n}", ME, "mesh", 2412, () if n else stations) for n in range(64)]
    report.seen = report.radios.report(Dump(tuple(devices), ("📡" * 999,) * 40), 0)
    context.findings = {mac: PeerTest(NAME, mute=mac == macs[-1]) for mac in macs}
    links = report.for_a_message(0)
    peers = links.links[declared:]
    assert any(each.mute for each in peers)
    if declared:
        assert links.problems[0] == f"only {len(peers)} of 256 peers fit its report"
    assert len(peers) >= (64 if declared else 256)

    most, cores = 2**53, (NAME,) * MAX_CORES
    status = Status(
        *(most, 1.0, True, Position(most, most, most), "f" * 16, Slot(most, most), 1.0, True),
        *(1.0, True, most, cores, ("📡" * 400,) * 16, most, "1" * 40, CAPABILITIES, "moving"),
        missing_cores=cores,
        unheard_cores=cores,
        twins=(NAME,) * MAX_TWINS,
    )
    authority, message = Authority.create(), Report(bytes(32), status, links)
    payload = envelope.sign(authority.new_router(NAME), message)
    assert len(payload) <= MAX_MESSAGE_BYTES
    assert envelope.read(authority.root, payload, Report)[1] == message


def test_each_alarm_reaches_the_metrics_and_check_and_leaves_again(monkeypatch):
    authority, metrics = Authority.create(), Metrics()
    router = Router(authority.new_router("r"), authority.root, MemoryStore(), now=0, boot_id="")
    report, context = new_report(SaeBackend("mesh0"))
    sae = SaeMetrics(metrics.registry, "mesh0")

    def alarms():
        look(report, 0, {A: 0, B: 0, C: 0})
        metrics.show(router, 0)
        metrics.show_tests(report.all_links(0))
        found = dict(check_alarms([s for each in metrics.registry.collect() for s in each.samples]))
        assert found.keys() <= ADVICE.keys()
        return found

    assert alarms() == {}
    with monkeypatch.context() as patch:
        status = replace(router.status(0), missing_cores=("mast",), twins=("roof",))
        patch.setattr(router, "status", lambda _: status)
        context.findings = {A: PeerTest(), B: PeerTest("b", mute=True), C: PeerTest("thief")}
        sae.show_revoked({C: "thief"}, {})
        assert alarms() == {
            "missing_partials": "mast answers without its partial",
            "twins": "the identity of roof runs on two daemons",
            "unproven_peer": f"{A} has the key, but does not prove who it is",
            "mute_link": f"the link to {B} is established, but passes no data",
            "revoked_peer": f"thief is revoked, and is peered as {C}",
        }
        patch.setattr(router, "grace_left", lambda _: 90)
        assert alarms()["in_grace"].endswith("0:01:30") and "revoked_peer" not in alarms()
    context.findings = {}
    sae.show_revoked({}, {})
    assert alarms() == {}


@pytest.mark.parametrize(("fill", "codes"), [(0.7, []), (0.71, ["revocations_fill"])])
def test_check_warns_when_revocations_fill_their_room(fill, codes):
    samples = [Sample("meshkey_revocations_fill", {}, fill)]
    assert [code for code, _ in check_alarms(samples)] == codes
