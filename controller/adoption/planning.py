"""From what was seen on the routers and what the operator said, to what `adopt` does with each."""

import contextlib
import ipaddress
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from ...agent import VERSION
from ...agent.cutover.records import LINKS_FILE, Kept
from ...crypto import identity
from ...crypto.errors import Invalid
from ...host.bundle import BROKER_PORT, CERTIFICATE_FILE, CONFIG_FILE, ROOT_FILE
from ...host.errors import InputError
from ...protocol.wire.cutover import Stage
from ...protocol.wire.fields import as_text
from ..mesh.enrolment import check_name
from ..mesh.inventory import Inventory
from ..mesh.state import MeshDefaults
from ..mesh.stragglers import behind
from ..packaging import PackageInfo
from . import requirements
from .cards import describe_channel, parse_channel, why_not_channel
from .hosts import Host
from .inspection import Inspection, Radio
from .radio_files import RadioSetup
from .ssh import RouterError
from .staging import NewMesh, staged_files, users_part

# For a router whose own mosquitto has the usual port.
OTHER_PORT = 18883
NEW_MESH = MeshDefaults("sae", b"backbone", "2412/20", None, "10.0.0.0/24")


@dataclass
class RouterPlan:
    """What is to be done with one host."""

    host: Host
    inspection: Inspection | None = None
    name: str = ""
    obstacle: str | None = None
    """Why it cannot take part."""
    enrolled: bool = False
    """It has its certificate."""
    may_replace: bool = False
    """Its name is enrolled. If it shows another key, it takes that router's place."""
    radios: list[Radio] = field(default_factory=list)
    """Those to be staged. None where its links are keyed already, or were set up by hand."""
    backend: str | None = None
    address: str = ""
    port: int = BROKER_PORT
    installs: bool = False
    package: Path | None = None
    """The operator's own; otherwise one is built."""
    setups: list[RadioSetup] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict, repr=False)
    """By their paths from /etc. Empty if it has them."""
    warnings: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return self.name or self.host.ssh

    @property
    def inspected(self) -> Inspection:
        assert self.inspection is not None
        return self.inspection

    @property
    def unboxed(self) -> bool:
        return bool(self.radios) and not self.radios[0].meshed


@dataclass(frozen=True)
class Adoption:
    """The plan for all hosts."""

    routers: list[RouterPlan]
    behind: list[str]
    """Those that are reached only through one that cannot take part."""
    defaults: MeshDefaults | None
    password: bytes | None = field(repr=False)
    """The mesh's present one, if it is to be the bootstrap key."""
    notes: list[str]

    @property
    def fit(self) -> list[RouterPlan]:
        return [each for each in self.routers if each.obstacle is None]


def plan_adoption(
    inventory: Inventory,
    inspections: Mapping[Host, Inspection | RouterError],
    packages: Mapping[Path, PackageInfo],
    network: str | None,
    gateway: str | None,
    replaces: Callable[[str], bool] = lambda _: False,
) -> Adoption:
    """`replaces` is asked about each enrolled name that a router without a certificate has."""
    routers = [
        RouterPlan(host, each)
        if isinstance(each, Inspection)
        else RouterPlan(host, obstacle=str(each))
        for host, each in inspections.items()
    ]

    def fit() -> list[RouterPlan]:
        return [each for each in routers if each.obstacle is None]

    def for_each(step: Callable[[RouterPlan], None]) -> None:
        for router in fit():
            try:
                step(router)
            except (RouterError, ValueError) as error:
                router.obstacle = str(error)
            except RecursionError:
                router.obstacle = f"its {CONFIG_FILE} is nested too deeply"

    for_each(lambda router: _identify(inventory, router, replaces))
    _check_distinct(fit(), "name", "give each its own in a CSV's column `name`")
    for_each(lambda router: _choose_package(router, packages))
    for_each(_choose_radios)
    backend, notes = _choose_backend(inventory, [each for each in fit() if each.radios])
    for_each(lambda router: _equip(inventory, router, backend))
    new_mesh = _address_unboxed(inventory, fit(), network, gateway)
    for_each(lambda router: _stage(router, new_mesh))
    _check_distinct(fit(), "address", "give each its own in a CSV's column `address`")
    return Adoption(
        routers,
        _behind_the_unfit(routers),
        _defaults(inventory, fit(), new_mesh),
        _present_password(inventory, fit()),
        notes,
    )


def _identify(inventory: Inventory, router: RouterPlan, replaces: Callable[[str], bool]) -> None:
    inspection = router.inspected
    router.name = router.host.name or inspection.word("hostname").partition(".")[0]
    if why := requirements.why_no_system(inspection):
        raise RouterError(why)
    if pem := inspection.text(CERTIFICATE_FILE).encode():
        try:
            subject = inventory.root.check(identity.certificate_from_pem(pem))
        except Invalid:
            raise RouterError(
                "it is enrolled in another network: give that one's --dir, or `dpkg --purge "
                "meshkeyd` there, which erases its key"
            ) from None
        if router.host.name not in (None, subject.name):
            raise RouterError(f"it is enrolled as {subject.name}, and keeps that name")
        router.name, router.enrolled = subject.name, bool(inspection.text(ROOT_FILE))
    check_name(inventory, router.name)
    if router.name in inventory.state.routers and not pem:
        router.may_replace = replaces(router.name)
        # One that has meshkeyd may also be that very router, after an adopt that was cut short.
        if not router.may_replace and "meshkeyd" not in inspection.installed:
            raise RouterError(
                f"another router is enrolled as {router.name}. If this one is that router, "
                "reflashed or on new hardware, add --replace. If not, give it a --name"
            )


def _check_distinct(routers: Sequence[RouterPlan], what: str, cure: str) -> None:
    seen: dict[object, RouterPlan] = {}
    for router in routers:
        value = getattr(router, what)
        other = seen.setdefault((value, router.port if what == "address" else 0), router)
        if other is not router:
            hosts = f"{other.host.ssh} and {router.host.ssh}"
            raise InputError(f"{hosts} both have the {what} {value}: {cure}")


def _choose_package(router: RouterPlan, packages: Mapping[Path, PackageInfo]) -> None:
    """A router is never given an older release than it has."""

    def numbers(version: str) -> list[int]:
        return [int(each) for each in re.findall("[0-9]+", version)]

    inspection, version = router.inspected, f"{VERSION}-1"
    for path, info in packages.items():
        if (info.arch, info.python_minor) == (inspection.word("arch"), inspection.python_minor):
            router.package, version = path, info.version
    router.installs = numbers(inspection.installed.get("meshkeyd", "")) < numbers(version)


def _choose_radios(router: RouterPlan) -> None:
    inspection, wanted = router.inspected, router.host.interfaces
    if router.enrolled and (_has_moved(inspection) or _is_keyed_by_hand(inspection)):
        return
    radios = {each.name: each for each in inspection.radios}
    if absent := [each for each in wanted or () if each not in radios]:
        raise RouterError(f"it has no wireless interface {absent[0]}")
    chosen = [radios[each] for each in wanted or ()] or [r for r in radios.values() if r.meshed]
    if not chosen and any(each.kind == "IBSS" and each.in_use for each in radios.values()):
        raise RouterError(
            "its mesh is ad-hoc, and not 802.11s: docs/tasks/macsec.md has the way by hand"
        )
    idle = [each for each in radios.values() if not each.in_use]
    chosen = chosen or sorted(idle, key=lambda each: not each.card.mesh)[:1]
    if len({each.meshed for each in chosen}) > 1 or len(chosen) > 8:
        raise RouterError("adopt takes up to 8 interfaces, either all in a mesh or all unused")
    if not chosen and not router.enrolled:
        raise RouterError("it has no mesh interface, and no wireless interface that is unused")
    router.radios = chosen


def _has_moved(inspection: Inspection) -> bool:
    with contextlib.suppress(ValueError, RecursionError):
        progress = msgspec.json.decode(inspection.text("kept"), type=Kept).progress
        return progress.on_trial or {progress.stage, progress.settled} != {Stage.OLD}
    return False


def _is_keyed_by_hand(inspection: Inspection) -> bool:
    try:
        tables = tomllib.loads(users_part(inspection.text(CONFIG_FILE))).get("backend", [])
        return any(each["type"] != "file" for each in tables)
    except (ValueError, TypeError, KeyError, RecursionError):
        raise RouterError(
            f"its {CONFIG_FILE} is damaged: `meshkeyd check` there says how"
        ) from None


def _choose_backend(inventory: Inventory, routers: Sequence[RouterPlan]) -> tuple[str, list[str]]:
    """Both ends of a link need the same. It is macsec, unless sae suits more routers."""
    if given := {each.host.backend for each in routers if each.host.backend}:
        return min(given), []
    if inventory.state.mesh or all(each.unboxed for each in routers):
        return (inventory.state.mesh or NEW_MESH).backend, []

    def reasons(judge: Callable[[Inspection, Radio], str | None]) -> dict[str, str]:
        return {
            r.name: why for r in routers for radio in r.radios if (why := judge(r.inspected, radio))
        }

    no_macsec, no_sae = reasons(requirements.why_not_macsec), reasons(requirements.why_not_sae)
    against = no_macsec or reasons(requirements.against_macsec)
    if against and len(no_sae) <= len(no_macsec):
        name, why = next(iter(against.items()))
        return "sae", [f"The back end is sae, because of {name}: {why}."]
    return "macsec", ["The back end is macsec, under which a change of key loses no traffic."]


def _equip(inventory: Inventory, router: RouterPlan, backend: str) -> None:
    inspection, host = router.inspected, router.host
    router.backend = (host.backend or backend) if router.radios else None
    if why := requirements.why_no_install(
        inspection, host.ssh, router.backend, installs=router.installs
    ):
        raise RouterError(why)
    known = inventory.state.routers.get(router.name)
    usual = (
        OTHER_PORT if not router.enrolled and inspection.port_is_taken(BROKER_PORT) else BROKER_PORT
    )
    router.port = host.port or (known.port if known else usual)
    found = None if router.unboxed else inspection.mesh_address
    router.address = host.address or (known.host if known else found) or ""
    if not (router.address or router.unboxed):
        raise RouterError("it is not clear where other routers reach it: give its --address")
    for radio in router.radios:
        if not (radio.meshed or radio.card.mesh):
            raise RouterError(f"{radio.name} cannot run a mesh. {radio.card.loses}".rstrip("."))
        judge = (
            requirements.why_not_macsec if router.backend == "macsec" else requirements.why_not_sae
        )
        if why := judge(inspection, radio):
            raise RouterError(why)
        if router.backend == "sae":
            router.setups.append(_radio_setup(inventory, router, radio))
            router.warnings += router.setups[-1].warnings
        elif why := requirements.against_macsec(inspection, radio):
            router.warnings.append(why)


def _radio_setup(inventory: Inventory, router: RouterPlan, radio: Radio) -> RadioSetup:
    host, usual = router.host, inventory.state.mesh or NEW_MESH
    if radio.meshed:
        mesh_id, channel = host.mesh_id or radio.mesh_id, radio.channel
        country = host.country or radio.country
        if mesh_id is None:
            raise RouterError(f"no peer of {radio.name} tells the mesh's id: give --mesh-id")
        if channel is None or host.channel not in (None, channel):
            now = describe_channel(channel) if channel else "a channel that is not known here"
            raise RouterError(f"{radio.name} is on {now}, and a cutover keeps a mesh's channel")
    else:
        mesh_id = host.mesh_id or usual.mesh_id or NEW_MESH.mesh_id
        channel = host.channel or parse_channel(usual.channel or "2412")
        country = host.country or radio.country or usual.country
        if why := why_not_channel(radio.card_info, channel, country):
            raise RouterError(f"{why}: see --channel and --country")
    forwards = radio.forwards or not radio.meshed
    return RadioSetup(radio.name, mesh_id, channel, country, forwards, radio.card, router.port)


def _address_unboxed(
    inventory: Inventory, routers: Sequence[RouterPlan], network: str | None, gateway: str | None
) -> NewMesh | None:
    """Each gets the first free address. The first keeps its cable, unless another is named."""
    if not (unboxed := [each for each in routers if each.unboxed]):
        return None
    usual, addresses = (
        inventory.state.mesh or NEW_MESH,
        {n: r.host for n, r in inventory.state.routers.items()},
    )
    running = inventory.state.mesh or len(unboxed) < len(routers)
    if running and not (network or (inventory.state.mesh and usual.network)):
        for router in unboxed:
            router.obstacle = "it has no mesh yet: join it to yours, or give the --network"
        return None
    try:
        net = ipaddress.ip_network(network or usual.network or "")
        taken = {*addresses.values(), *(each.address for each in routers)}
        free = (str(each) for each in net.hosts() if str(each) not in taken)
        for router in unboxed:
            router.address = router.address or next(free)
            if ipaddress.ip_address(router.address) not in net:
                raise ValueError(f"{router.address} is not in {net}")
    except (ValueError, StopIteration) as error:
        raise InputError(f"--network: {str(error) or 'it has too few addresses'}") from None
    addresses |= {each.name: each.address for each in routers}
    if gateway is not None and gateway not in addresses:
        raise InputError(f"--gateway names {as_text(gateway)!r}, which is no router of this mesh")
    first = None if running else unboxed[0].address
    return NewMesh(net, addresses[gateway] if gateway else usual.gateway or first)


def _stage(router: RouterPlan, new_mesh: NewMesh | None) -> None:
    if router.radios:
        inspection, mesh = router.inspected, new_mesh if router.unboxed else None
        files = staged_files(
            inspection, router.radios, router.setups, router.address, router.port, mesh
        )
        has = (
            files[f"meshkey/{n}"].decode() == inspection.text(n) for n in (LINKS_FILE, CONFIG_FILE)
        )
        router.files = {} if router.enrolled and all(has) else files


def _behind_the_unfit(routers: Sequence[RouterPlan]) -> list[str]:
    seen = [each for each in routers if each.inspection]
    owners = {radio.mac: each.label for each in seen for radio in each.inspected.radios}
    pairs = [
        (each.label, owners.get(mac, mac))
        for each in seen
        for radio in each.inspected.radios
        for mac in radio.peers
    ]
    fit = [each.label for each in seen if each.obstacle is None]
    lost = {name for pair in pairs for name in pair} - set(fit)
    if len(fit) == len(routers):
        return []
    return behind(
        fit, pairs, lost, [each.label for each in seen if not each.inspected.over_the_mesh]
    )


def _defaults(
    inventory: Inventory, routers: Sequence[RouterPlan], new_mesh: NewMesh | None
) -> MeshDefaults | None:
    if (first := next((each for each in routers if each.backend), None)) is None:
        return inventory.state.mesh
    found = msgspec.structs.replace(inventory.state.mesh or MeshDefaults(""), backend=first.backend)
    if first.setups:
        setup = first.setups[0]
        radio = {"mesh_id": setup.mesh_id, "country": setup.country}
        found = msgspec.structs.replace(found, channel=describe_channel(setup.channel), **radio)
    if new_mesh:
        network = str(new_mesh.network)
        found = msgspec.structs.replace(found, network=network, gateway=new_mesh.gateway)
    return found


def _present_password(inventory: Inventory, routers: Sequence[RouterPlan]) -> bytes | None:
    """On it, routers that have moved and routers that have not still peer with each other."""
    if inventory.state.routers or any(each.backend == "macsec" for each in routers):
        return None
    passwords = {radio.password for each in routers for radio in each.radios if radio.meshed}
    password = passwords.pop() if len(passwords) == 1 else None
    with contextlib.suppress(UnicodeDecodeError):
        if password and password.decode().isprintable() and len(password) <= 256:
            return password
    return None
