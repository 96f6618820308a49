"""What can be wrong with a mesh, and what to do about each.

Healthy means that keys rotate, that all routers are on one, and that nobody revoked holds it. A
router's word about itself is taken, since it harms only that router. Its word about another is
shown as its claim.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from statistics import median_low
from typing import Literal

from ...host.names import name_some
from ...protocol.wire.fields import CROWDED
from ...protocol.wire.manifest import Manifest
from ...protocol.wire.messages import DELEGATES, EVIDENCE, Status
from .caches import known_macs
from .changes import moved_cores
from .examination import Examination
from .generations import is_misdated
from .inventory import Inventory
from .revocations import advise_on_room, next_revocations, unable_to_shorten
from .survey import Survey

Level = Literal["critical", "degraded"]

# In the order that they are shown. `{}` stands for those concerned.
CRITICAL = {
    "no_service": "There is no service yet: run `meshkey apply`.",
    "forked": "Two controllers have signed manifests, or a delegate has signed two. Retire one, "
    "or revoke the delegate; run `meshkey apply` with the root key.",
    "misdated": "The manifest is dated at the end of time, where keys stop. Run `meshkey apply`, "
    "and then restart meshkeyd on each core of the first release.",
    "unanswered": "No router answers this delegate. Check this machine's link to the mesh. If that "
    "works, the delegate may be revoked, which it is not told: `meshkey delegate` makes another, "
    "and `meshkey passphrase` does so in the root's own folder.",
    "no_quorum": "No quorum, so keys have stopped rotating. Bring cores back, or run "
    "`meshkey rekey`.",
    "stopped": "Most routers cannot get the keys that are due: {}. Follow the advice on the cores "
    "below; if there is none, run `meshkeyd check` on one of these.",
    "unrevoked": "Not yet revoked: {}. Run `meshkey apply`, which finishes that. For a delegate, "
    "run `meshkey revoke` again.",
    "exposed": "Revoked, but perhaps holding a share: {}. Run `meshkey apply`.",
    "undo": "A delegate is revoked, but what it did is not undone yet. Run `meshkey apply`.",
    "astray": "On another key than the rest: {}. Run `meshkeyd check` there.",
    "too_old": "Too old to read the shortened revocations, and so given no keys: {}. Upgrade them "
    "with `meshkey adopt`.",
}
DEGRADED = {
    "grace": "Revoked, but still on the mesh's key: {}. Wait for the grace to end, in {detail}.",
    "perhaps_exposed": "Revoked, and perhaps dealt a share off the record: {}. Run "
    "`meshkey apply`, which makes a fresh service key.",
    "overtaken": "A command of the root's was cut short, and a delegate has changed the mesh "
    "since. Run `meshkey apply`, which makes a fresh service key, and then that command again.",
    "silent_cores": "Silent cores: {}.{detail}",
    "failing_cores": "Cores that claim a share and do not sign: {}. Replace them: `meshkey apply`.",
    "liars": "Caught lying in a ceremony, by the controller's own check: {}. Shut them out with "
    "`meshkey revoke`.",
    "moved_cores": "The manifest has an old address for: {}. Run `meshkey apply`.",
    "unheard_cores": "Cores that sign for the controller, but not most routers: {}. Mend their "
    "links, or take them out with `meshkey mark --no-core` and `meshkey apply`.",
    "no_share": "Cores with no share: {}. Run `meshkey refresh`. If one stays without, take it "
    "out with `meshkey mark --no-core` and `meshkey apply`.",
    "accused": "Claims of wrong or missing partials, which the controller's own check does not "
    "bear out: {}. Run `meshkey refresh`. A router that goes on alone may be at fault itself.",
    "unamended": "Too old to follow a delegate's changes: {}. Upgrade them with `meshkey adopt`, "
    "or run `meshkey apply` with the root key.",
    "behind": "Without the newest manifest: {}. Run `meshkey apply`.",
    "stale_shares": "Perhaps holding a share that is not in use: {}. Run `meshkey apply`.",
    "unreached": "Reaching no quorum, or out of keys: {}. Run `meshkeyd check` there.",
    "twins": "One identity runs on two routers: {}. Switch the copy off, and this ends within 11 "
    "minutes. To use the copy, delete its router.key and state folder, and enrol it under a new "
    "name. If you made no copy, its broker keeps restarting or its key is in other hands.",
    "claimed_twins": "Claims that one identity runs on two routers: {}. If you have copied such a "
    "router, switch the copy off.",
    "strangers": "Revoked or unknown stations have the key, and are peered: {}. Adopt one that is "
    "yours. Otherwise run `meshkey rekey`; if it comes back, a router is handing it the key.",
    "mute_links": "Links that are established but pass no data: {}. Run `meshkeyd check` at both "
    "ends.",
    "crowded": "Revocations fill {detail}",
    "staged": "Staged, with links that are not on the key: {}. Run `meshkey cutover`.",
    "moving": "In the middle of a cutover: {}. They go back by themselves unless it is confirmed.",
    "faulty": "With a fault of their own: {}. Their rows say which.",
    "silent": "Silent routers: {}. If one has moved or was reflashed, see `meshkey routers "
    "--help`. If it is gone for good, `meshkey revoke` it.",
}


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a mesh."""

    code: str
    level: Level
    routers: list[str]
    """Those concerned. For a claim, the routers that make it."""
    advice: str


def _found(code: str, who: Collection[str] = (), detail: str = "") -> Finding:
    """`who` may map each router to the words that stand for it."""
    words = [who[name] if isinstance(who, Mapping) else name for name in sorted(who)]
    advice = (CRITICAL | DEGRADED)[code].format(name_some(words), detail=detail)
    return Finding(code, "critical" if code in CRITICAL else "degraded", sorted(who), advice)


def find_faults(
    inventory: Inventory, survey: Survey, manifest: Manifest | None, astray: set[str]
) -> list[Finding]:
    """`manifest` is the one in force, whose cores the survey has examined."""
    if inventory.manifest is None or manifest is None:
        return [_found("no_service")]
    if not (survey.reports or inventory.speaks_as_root):
        return [_found("unanswered")]
    said = {name: report.status for name, report in survey.reports.items()}
    grace = _grace_left(manifest, said)
    concerned = {
        **_of_cores(inventory, manifest, said, survey.signing),
        **_of_routers(inventory, manifest, said, survey.signing),
        **_of_twins(inventory, manifest, said),
        **_of_links(inventory, survey, in_grace=grace is not None),
        "astray": astray,
        "unrevoked": inventory.unrevoked | _not_in_force(inventory, manifest),
        "exposed": inventory.exposed_to,
        "perhaps_exposed": inventory.perhaps_exposed_to
        - inventory.exposed_to
        - inventory.unrevoked,
        "too_old": said.keys() & unable_to_shorten(inventory, survey) if manifest.shortened else (),
    }
    findings = [_found(code, who) for code, who in concerned.items() if who]
    findings += _of_service(inventory, survey, manifest, grace)
    order = [*CRITICAL, *DEGRADED]
    return sorted(findings, key=lambda each: order.index(each.code))


def _not_in_force(inventory: Inventory, manifest: Manifest) -> set[str]:
    """Revoked in a manifest that was signed, but that no router has."""
    assert inventory.manifest is not None
    ours = inventory.manifest.body
    return {each.name for each in ours.revoked} - {each.name for each in manifest.revoked}


def _grace_left(manifest: Manifest, said: Mapping[str, Status]) -> float | None:
    """None once every router that follows this manifest has left the revoked routers' keys."""
    waiting = [
        each.time
        for each in said.values()
        if each.manifest_version == manifest.version
        and (each.position.generation if each.position else 0) < manifest.shuts_out_from
    ]
    return manifest.grace_left(median_low(waiting)) if 2 * len(waiting) >= len(said) > 0 else None


def _of_service(
    inventory: Inventory, survey: Survey, manifest: Manifest, grace: float | None
) -> Iterator[Finding]:
    signing = survey.signing
    if inventory.state.dropped_version:
        yield _found("overtaken")
    if survey.is_forked:
        yield _found("forked")
    if inventory.undo:
        yield _found("undo")
    if is_misdated(manifest):
        yield _found("misdated")
    if not (quorum := len(signing.signers) >= manifest.threshold):
        yield _found("no_quorum")
    if silent := survey.silent.keys() & manifest.core_names:
        cure = " Bring them back, or replace them: `meshkey apply`."
        yield _found("silent_cores", silent, cure * quorum)
    if grace:  # Routers that outstay the grace are reported as lacking keys.
        latest = max((each.generation for each in manifest.revoked), default=0)
        names = [each.name for each in manifest.revoked if each.generation == latest]
        yield _found("grace", names or inventory.state.revoked.keys(), f"{grace:.0f} s")
    fill = manifest.revocations_fill
    if fill > CROWDED >= next_revocations(inventory, survey, {}, upgraded=True).fill:
        advice = advise_on_room(inventory, survey, {})
        yield _found("crowded", detail=f"{fill:.0%} of their room in the manifest. {advice}")


def _of_cores(
    inventory: Inventory, manifest: Manifest, said: Mapping[str, Status], signing: Examination
) -> dict[str, Collection[str]]:
    moved, accused = moved_cores(inventory, manifest).keys(), defaultdict(list)
    for core, accusers in signing.claims.items():
        for name in accusers:
            accused[name].append(core)
    routers = {peer.name: inventory.state.routers[peer.name] for peer in inventory.peers}
    return {
        "failing_cores": {name: f"{name} ({why})" for name, why in signing.failing.items()},
        "liars": {name: f"{name} ({each.lied})" for name, each in routers.items() if each.lied},
        "moved_cores": set(moved),
        "unheard_cores": signing.unheard - moved,
        "no_share": {
            name
            for name in said.keys() & manifest.core_names
            if said[name].manifest_version >= manifest.version
            and name not in (*signing.signers, *signing.failing)
        },
        "accused": {n: f"{n} says so of {' and '.join(cores)}" for n, cores in accused.items()},
    }


def _of_routers(
    inventory: Inventory, manifest: Manifest, said: Mapping[str, Status], signing: Examination
) -> dict[str, Collection[str]]:
    assert inventory.manifest is not None
    version = inventory.manifest.body.version
    old = {name for name, each in said.items() if DELEGATES not in each.capabilities}
    unamended = old if inventory.manifest.amends else set()
    spent = {name for name, each in said.items() if _lacks_keys(each, manifest)}
    unreached = spent | {name for name, each in said.items() if each.quorum is False}
    quorum, stopped = len(signing.signers) >= manifest.threshold, 2 * len(spent) > len(said)
    return {
        "stopped": spent if quorum and stopped else (),
        "unreached": unreached - (unamended - spent) if quorum and not stopped else (),
        "unamended": unamended,
        "behind": {n for n, each in said.items() if each.manifest_version < version} - unamended,
        "stale_shares": {n for n, each in said.items() if each.stale_shares}
        | set(inventory.state.retiring) - inventory.exposed_to,
        "staged": {name for name, each in said.items() if each.links == "staged"},
        "moving": {name for name, each in said.items() if each.links == "moving"},
        "faulty": {name for name, each in said.items() if each.problems},
        "silent": {peer.name for peer in inventory.peers} - said.keys() - {*manifest.core_names},
    }


def _lacks_keys(status: Status, manifest: Manifest) -> bool:
    """Its keys have run out, or the newest generation has begun without it."""
    generation, newest = manifest.generation, status.newest
    left_behind = newest and newest.generation < generation.number
    if left_behind and status.manifest_version == manifest.version:
        return status.time >= generation.starts_at or not status.seconds_left
    return bool(status.manifest_version) and not status.seconds_left


def _of_twins(
    inventory: Inventory, manifest: Manifest, said: Mapping[str, Status]
) -> dict[str, Collection[str]]:
    """A router is believed about itself, and so are t cores, since fewer may all be stolen."""
    named = {name: {*each.twins} - inventory.state.revoked.keys() for name, each in said.items()}
    seen_by = defaultdict(set)
    for name, each in named.items():
        for twin in each:
            seen_by[twin].add(name)
    cores, needed = set(manifest.core_names), max(2, manifest.threshold)
    twins = {twin for twin, by in seen_by.items() if twin in by or len(by & cores) >= needed}
    claims = {name: sorted(each - twins) for name, each in named.items()}
    return {
        "twins": twins,
        "claimed_twins": {n: f"{n} says so of {' and '.join(c)}" for n, c in claims.items() if c},
    }


def _of_links(
    inventory: Inventory, survey: Survey, *, in_grace: bool
) -> dict[str, Collection[str]]:
    members = {peer.name for peer in inventory.peers}
    revoked = inventory.state.revoked
    owners = defaultdict(set)
    claimed_now = ((name, survey.links(name).macs) for name in survey.reports)
    for name, macs in (*known_macs(inventory).items(), *claimed_now):
        for mac in macs:
            owners[mac].add(name)
    # A router of the first release proves nothing, and neither does one whose daemon is down.
    able = survey.able_to(EVIDENCE)
    strangers, mute = defaultdict(list), defaultdict(list)
    for name in survey.reports:
        for link in (each for each in survey.links(name).links if each.backend):
            claimed = {link.member} if link.member else owners[link.peer]
            thieves = sorted(claimed & revoked.keys())
            is_member = not thieves and claimed & (members if link.member else members - able)
            if link.mute and claimed & members:
                mute[name].append(min(claimed & members))
            elif link.backend == "sae" and not is_member and not (thieves and in_grace):
                unproven = f"an unproven {min(claimed)}" if claimed else "a stranger"
                known = f"revoked {thieves[0]}" if thieves else link.member or unproven
                if old := sorted(claimed & (members - able)):
                    known += f" (or {old[0]}, which can prove that once it is upgraded)"
                strangers[name].append(f"{known} at {link.peer}")
    return {
        "strangers": {n: f"{n} reports {name_some(each, 3)}" for n, each in strangers.items()},
        "mute_links": {n: f"{n} reports that to {name_some(e, 3)}" for n, e in mute.items()},
    }
