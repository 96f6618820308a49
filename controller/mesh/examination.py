"""Which cores can sign. A core's own claim to a share counts for nothing.

The controller asks each core for a partial, as a router would, and checks it. A core could serve
the controller and nobody else, so what the routers get counts too. One router's complaint is only
its claim; a complaint is believed when most of the routers that answer make it. A core that
reaches no quorum itself falls behind in good faith, so it is named but not called failing.
"""

import secrets
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from ...crypto import bls
from ...crypto.schedule import session_message, witness_message
from ...protocol.wire.manifest import Generation, Manifest, SignedManifest
from ...protocol.wire.messages import (
    DELEGATES,
    Inquiry,
    Plea,
    Report,
    Request,
    Secret,
    Status,
    Witness,
)
from .calls import Caller

# A question makes a router try the cores that it complains of again. It gets this long to do so.
REVIEW_SECONDS, REVIEWS = 1.0, 3
# Beside the cores, this many that claim the newest sessions are asked for proof.
PROVERS = 8


@dataclass(frozen=True)
class Examination:
    """What the controller has found out about the cores of one manifest."""

    signers: frozenset[str] = frozenset()
    failing: Mapping[str, str] = field(default_factory=dict)
    """Cores that claim a share and do not sign, with how that is known."""
    unheard: frozenset[str] = frozenset()
    """Signers that most routers get nothing from. The fault may be a link's."""
    claims: Mapping[str, list[str]] = field(default_factory=dict)
    """Signers that too few routers complain of, with those routers."""


async def examine(
    caller: Caller, signed: SignedManifest, reports: Mapping[str, Report]
) -> Examination:
    manifest = signed.body
    said = {
        n: r.status for n, r in reports.items() if r.status.manifest_version == manifest.version
    }
    claimants = {name for name in manifest.core_names if name in said and said[name].has_share}
    check = _check_partials if caller.is_root else _check_witnesses
    failing, astray = await check(caller, manifest, reports, claimants)
    proven = claimants - failing.keys()
    for _ in range(REVIEWS):
        if not (
            unhappy := {n for n, s in said.items() if proven & {*s.missing_cores, *s.unheard_cores}}
        ):
            break
        await caller.pause(REVIEW_SECONDS)
        said |= {n: r.status for n, r in (await caller.inquire(caller.peers(unhappy))).items()}

    def accusers(complaints: Callable[[Status], Collection[str]]) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name, status in sorted(said.items()):
            for core in proven.intersection(complaints(status)) - {name}:
                found[core].append(name)
        return dict(sorted(found.items()))

    def believed(names: list[str]) -> bool:
        return len(names) > max(1, len(reports) / 2)

    claims = accusers(lambda status: status.bad_cores + status.missing_cores)
    useless = dict.fromkeys(astray, "it signs other sessions than the mesh needs")
    for core in [core for core, names in claims.items() if believed(names)]:
        useless[core] = f"{len(claims.pop(core))} routers get wrong partials from it, or none"
    cut_off = {core for core in useless if not (said[core].quorum and said[core].settled)}
    failing |= {core: why for core, why in useless.items() if core not in cut_off}
    signers = frozenset(proven - failing.keys())
    silent_to = accusers(lambda status: status.unheard_cores)
    unheard = cut_off | {core for core, names in silent_to.items() if believed(names)}
    return Examination(signers, failing, signers & unheard, claims)


async def _check_partials(
    caller: Caller, manifest: Manifest, reports: Mapping[str, Report], claimants: set[str]
) -> tuple[dict[str, str], list[str]]:
    began, generation = caller.now(), manifest.generation
    shown = await newest_session(caller, manifest, reports)
    partials = await caller.ask(caller.peers(claimants), Request, manifest)
    # Ask the silent ones once more: they answered the survey, so a packet may have been lost.
    partials |= await caller.ask(caller.peers(claimants - partials.keys()), Request, manifest)
    # The newest session is the one in use or the next, and more may have begun since it was shown.
    newest = shown[1] if shown and shown[0] == generation else generation.first_session
    since = int((caller.now() - began) / generation.schedule.session_seconds)
    useful = range(newest - 1, newest + 2 + since) if shown else None
    signed = partial(session_message, caller.inventory.root.network)
    return _unproven(signed, manifest, claimants, partials, useful)


async def _check_witnesses(
    caller: Caller, manifest: Manifest, reports: Mapping[str, Report], claimants: set[str]
) -> tuple[dict[str, str], list[str]]:
    """A delegate may have no partial. A core that knows no delegates is taken at its word."""
    able = {name for name in claimants if DELEGATES in reports[name].status.capabilities}
    witnesses: dict[str, tuple[Witness, ...]] = {}
    for _ in range(2):
        inquiry = Inquiry(secrets.token_bytes(16), with_witnesses=True)
        replies = await caller.call(caller.peers(able - witnesses.keys()), inquiry)
        witnesses |= {n: r.witnesses for n, (r, _) in replies.items() if isinstance(r, Report)}
    signed = partial(witness_message, caller.inventory.root.network)
    return _unproven(signed, manifest, able, witnesses, None)


def _unproven(
    signed: Callable[[int, int], bytes],
    manifest: Manifest,
    claimants: Collection[str],
    partials: Mapping[str, Sequence[Secret | Witness]],
    useful: range | None,
) -> tuple[dict[str, str], list[str]]:
    """Those that gave no right partial, with why, and those whose right ones are of no use."""
    failing, sessions = {}, {}
    for name in sorted(claimants):
        key = bls.share_key(manifest.commitments, manifest.core_names.index(name) + 1)
        given = [
            p for p in partials.get(name, ()) if p.slot.generation == manifest.generation.number
        ]
        if not given:
            failing[name] = "it gave the controller no partial"
        elif not all(bls.verify(key, signed(*p.slot), p.value) for p in given):
            failing[name] = "it gave the controller a wrong partial"
        else:
            sessions[name] = [each.slot.session for each in given]
    if useful is None:
        return failing, []
    # A session that t cores sign is right too, since fewer than t lie.
    signers = Counter(session for each in sessions.values() for session in set(each))
    right = {
        each for each, cores in signers.items() if each in useful or cores >= manifest.threshold
    }
    return failing, [name for name, each in sessions.items() if right.isdisjoint(each)]


async def newest_session(
    caller: Caller, manifest: Manifest, reports: Mapping[str, Report]
) -> tuple[Generation, int] | None:
    """The newest session whose signature a router can show."""
    claims = {name: each.status.newest for name, each in reports.items() if each.status.newest}
    provers = {*sorted(claims, key=claims.__getitem__, reverse=True)[:PROVERS]}
    provers |= claims.keys() & manifest.core_names
    shown = (await caller.ask(caller.peers(provers), Plea, manifest)).values()
    known = {each for signed in caller.manifests(reports) for each in signed.body.generations}
    for secret in sorted(
        {secret for each in shown for secret in each}, key=lambda each: each.slot, reverse=True
    ):
        number, session = secret.slot
        message = session_message(caller.inventory.root.network, number, session)
        for generation in (each for each in known if each.number == number):
            if bls.verify(generation.service_key, message, secret.value):
                return generation, session
    return None
