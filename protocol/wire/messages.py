"""Every message but the manifest. A reply names its request by the digest of its bytes."""

from typing import Annotated

from msgspec import Meta

from ..errors import Reason
from .charter import MAX_AMENDMENT_BYTES, MAX_DELEGATES, PAGE_BYTES
from .cutover import AttemptId, Dwell, Stage, Terms, Uptime
from .envelope import Message
from .fields import (
    G1,
    MAX_CORES,
    MAX_SLOTS,
    Bytes32,
    ClockTime,
    Commitments,
    Count,
    Name,
    Nonce,
    Record,
    Text,
    Time,
)
from .links import Links, Mac
from .manifest import Cores, Generations, Manifest, Peer, Position, Slot

MAX_NEIGHBOURS = 64
MAX_TWINS = 8
# Their certificates fill half a message.
MAX_NAMES_ASKED = 64
# What this release can do that the first could not. The controller asks a router for nothing else.
CUTOVER = "cutover"
EVIDENCE = "evidence"
SHORT_REVOCATIONS = "short-revocations"
FAREWELL = "farewell"
DELEGATES = "delegates"
CAPABILITIES = (CUTOVER, EVIDENCE, SHORT_REVOCATIONS, FAREWELL, DELEGATES)

Slots = Annotated[tuple[Slot, ...], Meta(max_length=MAX_SLOTS)]
PerCore = Annotated[tuple[bytes, ...], Meta(max_length=MAX_CORES)]
CoreNames = Annotated[tuple[Name, ...], Meta(max_length=MAX_CORES)]


class Reply(Message, frozen=True):
    """A message that answers the one whose digest is `request`."""

    request: Bytes32


class Refusal(Reply, frozen=True, tag="refusal"):
    """A router will not take this step of a ceremony, and may blame another for that."""

    reason: Reason
    detail: Text
    culprit: Name | None = None
    evidence: Annotated[bytes, Meta(max_length=32)] = b""
    """Against a dealer: the private key that opens its box for this member, and no other box."""


# The exchange


class Ask(Message, frozen=True):
    """What a request and a plea have in common."""

    sealing_key: Bytes32
    """Fresh, so it is the request's nonce as well."""
    manifest_version: Count
    wanted: Slots | None
    """None from a router that does not know the time; empty from one that wants only the time."""
    attempt: Annotated[bytes, Meta(max_length=16)] = b""
    """Of a cutover, whose verdict the asker lacks."""
    instance: Annotated[bytes, Meta(max_length=8)] = b""
    """Drawn at each start of the asker's daemon. Only the first release leaves it empty."""
    time: ClockTime = 0.0
    """The least that network time can be, as far as the asker knows."""


class Request(Ask, frozen=True, tag="request"):
    """To a core, for its partials."""


class Plea(Ask, frozen=True, tag="plea"):
    """To any router, as a last resort, for the signatures that it holds."""


class Secret(Record, frozen=True):
    """A partial or a whole signature. It travels only in a sealed box."""

    slot: Slot
    value: G1

    def __repr__(self) -> str:
        return f"Secret({self.slot})"


Secrets = Annotated[tuple[Secret, ...], Meta(max_length=MAX_SLOTS)]


class Answer(Reply, frozen=True, tag="answer"):
    """To a request, with partials; to a plea, with signatures."""

    manifest_version: Count
    time: ClockTime
    settled: bool
    """False while the sender's time is no more than a lower bound."""
    box: bytes
    """Sealed `Secrets`, or empty."""
    manifest: bytes = b""
    """For an asker that is behind."""
    declined: Reason | None = None
    verdict: bytes = b""
    """For an asker that lacks it."""
    ask_also: CoreNames | None = None
    """Cores that the asker should try for itself. None from a release that does not watch them."""
    steady: bool = False
    """The sender's clock is settled, and too long past a reboot for witnesses to move it."""


# The cutover


class Trial(Message, frozen=True, tag="trial"):
    """Answered by a report."""

    router: Name
    terms: Terms


class Verdict(Message, frozen=True, tag="verdict"):
    """Passed from router to router, as a manifest is."""

    attempt: AttemptId
    outcome: Stage | None
    """None calls the attempt off."""

    def __post_init__(self) -> None:
        if self.outcome not in (Stage.OLD, Stage.KEYED, None):
            raise ValueError("no router can settle on this stage")


class Backbone(Record, frozen=True):
    """An interface that has a back end to key it."""

    backend: Text
    mac: Mac | None
    """None while the interface is missing."""
    staged: bool
    """Its back end runs only once a cutover has moved it."""
    peers: Annotated[tuple[Mac, ...], Meta(max_length=256)]
    """Those seen since the links last moved. Under MACsec, those that have proven the key."""


class CutoverReport(Record, frozen=True):
    """Where a router's links stand in a cutover."""

    boot_id: Annotated[str, Meta(max_length=64)]
    uptime: Uptime
    backbones: Annotated[tuple[Backbone, ...], Meta(max_length=8)] = ()
    hands_on: bool = False
    """A command gets each key, and may pass it to routers that have no meshkeyd."""
    has_bootstrap_key: bool = False
    settled: Stage | None = None
    """None unless a cutover can move this router's links."""
    reached: Stage | None = None
    """The stage that its links are at, or None between two."""
    terms: Terms | None = None
    """Of the last trial that it has stored, with its way back."""
    on_trial: bool = False
    dwell: Dwell = 0.0
    """How long its routing protocol takes to follow a step."""
    has_way_back: bool = True


# The operator's questions


class Inquiry(Message, frozen=True, tag="inquiry"):
    """The operator asks a router how it is. The flags say what else its report should hold."""

    nonce: Nonce
    with_links: bool = False
    with_manifest: bool = False
    with_cutover: bool = False
    about: Annotated[tuple[Name, ...], Meta(max_length=MAX_NAMES_ASKED)] = ()
    """Routers whose certificates are wanted."""
    with_witnesses: bool = False
    standing: bool = False
    """Signed once and used many times, for routers that know no delegates. Others refuse it."""


class Status(Record, frozen=True):
    """What a router says of itself."""

    manifest_version: Count
    time: ClockTime
    settled: bool
    position: Position | None
    fingerprint: Text | None
    newest: Slot | None
    seconds_left: ClockTime
    quorum: bool | None
    """Whether the last round heard t cores. None before the first."""
    latency: Time | None
    has_share: bool
    stale_shares: Count
    """Shares on its disk that its manifest does not give it."""
    bad_cores: CoreNames
    problems: Annotated[tuple[Text, ...], Meta(max_length=16)]
    cores_reachable: Count = 0
    """Those that answered its last round and can sign, and the spares that these vouch for."""
    version: Annotated[str, Meta(pattern=r"\A[0-9A-Za-z.+~-]{1,40}\Z")] | None = None
    """Of meshkeyd. The first release does not say."""
    capabilities: Annotated[tuple[Name, ...], Meta(max_length=32)] = ()
    links: Name | None = None
    """`staged`, `moving` or `keyed`, where a cutover can move them."""
    missing_cores: CoreNames = ()
    """Cores that answer it, but without the partial that it needs."""
    twins: Annotated[tuple[Name, ...], Meta(max_length=MAX_TWINS)] = ()
    """Routers whose identity it has seen on two daemons at once. It may name itself."""
    unheard_cores: CoreNames = ()
    """Cores that have answered neither of its last two rounds."""


class Witness(Record, frozen=True):
    """A core's proof that it could sign this session, for a delegate, who may have no partial."""

    slot: Slot
    value: G1


class Report(Reply, frozen=True, tag="report"):
    """The reply to an inquiry."""

    status: Status
    links: Links | None = None
    manifest: bytes = b""
    cutover: CutoverReport | None = None
    certificates: Annotated[tuple[bytes, ...], Meta(max_length=MAX_NAMES_ASKED)] = ()
    witnesses: Annotated[tuple[Witness, ...], Meta(max_length=MAX_SLOTS)] = ()


class Introduction(Message, frozen=True, tag="introduction"):
    """Where a router's neighbours are, which the radio cannot tell it. Answered by a report."""

    router: Name
    serial: Count
    """The version of the controller's manifest."""
    neighbours: Annotated[tuple[Peer, ...], Meta(max_length=MAX_NEIGHBOURS)]
    nearest: CoreNames = ()
    """The cores, with the one that is nearest to this router on the map first."""


class Farewell(Message, frozen=True, tag="farewell"):
    """The operator retires the router that has this key. A recording can harm no other."""

    public_key: Bytes32


class Departure(Reply, frozen=True, tag="departure"):
    """The router has erased its shares, its sessions and its private key."""


# The ceremony


class Agenda(Record, frozen=True):
    """Who takes part in a ceremony. Every later message of it names this by its digest."""

    nonce: Nonce
    base_version: Count
    members: Cores
    threshold: Annotated[int, Meta(ge=1, le=MAX_CORES)]
    old_dealers: CoreNames
    """The t cores that reshare. With none, all members deal a fresh key."""


class Invitation(Message, frozen=True, tag="invitation"):
    """Round 1, to each member."""

    agenda: Agenda


class Offer(Reply, frozen=True, tag="offer"):
    """A member's sealing keys for one ceremony."""

    agenda: Bytes32
    sealing_key: Bytes32
    """For dealers of the first release."""
    dealer_keys: Annotated[tuple[Bytes32, ...], Meta(max_length=MAX_CORES)] = ()
    """A sealing key for each dealer, so that one can be given away as evidence."""


class DealOrder(Message, frozen=True, tag="dealorder"):
    """Round 2, to each dealer, with the members' signed offers."""

    agenda: Agenda
    offers: PerCore


class Deal(Reply, frozen=True, tag="deal"):
    """A dealer's commitments, and a sealed piece for each member."""

    agenda: Bytes32
    commitments: Commitments
    proof: G1
    boxes: PerCore
    sealed_to: PerCore = ()
    """The start of the key that each box is sealed to. The first release does not say."""


class Transcript(Message, frozen=True, tag="transcript"):
    """Round 3, to each member, with the signed deals."""

    agenda: Agenda
    deals: PerCore


class Confirmation(Reply, frozen=True, tag="confirmation"):
    """The member has stored its share. `request` is the digest of the whole transcript."""

    commitments: Commitments


# Delegates


class Draft(Record, frozen=True):
    """What a tender would put in place of these parts of the root's manifest."""

    version: Count
    cores: Cores
    commitments: Commitments
    generations: Generations
    tenders: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_DELEGATES)]
    """All that have amended the root's manifest so far, for the log."""


Signatures = Annotated[
    tuple[Annotated[bytes, Meta(max_length=64)], ...], Meta(max_length=MAX_CORES)
]


class Proposal(Message, frozen=True, tag="proposal"):
    """Asks a present core for its consent to a draft or, with those, a new core to endorse it."""

    draft: Annotated[bytes, Meta(max_length=MAX_AMENDMENT_BYTES)]
    consents: Signatures = ()
    """In the order of the present cores. It is empty for one that has given none."""


class Approval(Reply, frozen=True, tag="approval"):
    """A consent or an endorsement."""

    signature: Annotated[bytes, Meta(min_length=64, max_length=64)]


class Amendment(Message, frozen=True, tag="amendment"):
    """A tender's manifest. It is passed from router to router, as the root's is."""

    manifest: bytes
    """The root's."""
    draft: bytes
    endorsements: Signatures
    """In the order of the draft's cores."""


class Hold(Message, frozen=True, tag="hold"):
    """The root is about to change the mesh, so tenders must wait. Answered by a report."""

    nonce: Nonce
    version: Count
    """Of the root's present manifest."""


class PageRequest(Message, frozen=True, tag="pagerequest"):
    """Asks for a page of the directory, or brings it."""

    nonce: Nonce
    digest: Bytes32
    page: Annotated[bytes, Meta(max_length=PAGE_BYTES)] = b""


class Page(Reply, frozen=True, tag="page"):
    is_held: bool
    page: Annotated[bytes, Meta(max_length=PAGE_BYTES)] = b""
    """It is not sent back to one who has brought it."""


CeremonyStep = Invitation | DealOrder | Transcript
Command = Inquiry | Introduction | Farewell | Trial | CeremonyStep | Proposal | Hold | PageRequest
Inbound = Request | Plea | Manifest | Amendment | Verdict | Command
CommandReply = Report | Departure | Offer | Deal | Confirmation | Approval | Page | Refusal
