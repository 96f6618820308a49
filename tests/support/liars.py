"""Routers that lie. Each runs the honest code, and signs something else than that gives it."""

import random
import re
from functools import cache

from msgspec import inspect, msgpack
from msgspec.structs import replace

from meshkey.crypto import bls, sealing
from meshkey.protocol.errors import Reason
from meshkey.protocol.router.exchange import seal_secrets
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Manifest, Slot
from meshkey.protocol.wire.messages import (
    Answer,
    Ask,
    Confirmation,
    Deal,
    Offer,
    Plea,
    Refusal,
    Report,
    Request,
    Secret,
)
from support.thief import body_of
from support.world import CONTROLLER, mac

SIGNED_BY_ROUTERS = (Report, Answer, Request, Plea, Offer, Deal, Confirmation, Refusal)
NUMBERS = (-90, 0, 1, 2, 1e-6, 54, 1e7, 1e9, 1e12 - 15, 1e12, 2**53)


def misreport(world, name, kind, change, to=lambda receiver: True):
    """`name` signs `change(message)` in place of each message of `kind`, or nothing for None."""
    machine = world.machines[name]

    def rewrite(payload, receiver):
        if not (isinstance(message := body_of(payload), kind) and to(receiver)):
            return payload
        return (told := change(message)) and envelope.sign(machine.identity, told)

    machine.rewrite = rewrite


def be_honest(world, name):
    world.machines[name].rewrite = lambda payload, receiver: payload


def wrong_status(world, name, **fields):
    misreport(world, name, Report, lambda r: replace(r, status=replace(r.status, **fields)))


def padded(message, size=50_000):
    """With a field that only a later release would know."""
    return [*msgpack.decode(msgpack.encode(message)), bytes(size)]


def with_padded_envelope(payload, size):
    """Anyone can do this to anyone's message."""
    return msgpack.encode([*msgpack.decode(payload), bytes(size)])


@cache
def fields_of(kind):
    """The path to every field, and to those of the records within. 0 stands for a first item."""

    def paths(info):
        if isinstance(info, inspect.UnionType):
            yield from (each for option in info.types for each in paths(option))
        elif isinstance(info, inspect.VarTupleType):
            yield from (((0, *path), each) for path, each in paths(info.item_type))
        elif isinstance(info, inspect.StructType):
            for field in info.fields:
                yield (field.name,), field.type
                yield from (((field.name, *path), each) for path, each in paths(field.type))

    return list(paths(inspect.type_info(kind)))


def invent(info, rng, names):
    """A value that passes for this type."""
    match info:
        case inspect.UnionType():
            return invent(rng.choice(info.types), rng, names)
        case inspect.NoneType():
            return None
        case inspect.BoolType():
            return rng.random() < 0.5
        case inspect.IntType() | inspect.FloatType():
            most = info.le if info.lt is None else info.lt - 1
            number = rng.choice([each for each in NUMBERS if info.ge <= each <= most])
            return int(number) if isinstance(info, inspect.IntType) else float(number)
        case inspect.StrType():
            words = [*names, *map(mac, names), "keyed", "staged", "evidence", "1.0", "{} [red]"]
            return rng.choice([each for each in words if re.search(info.pattern or "", each)])
        case inspect.BytesType():
            size = info.min_length or rng.choice([0, min(info.max_length or 80, 80)])
            return rng.choice([bytes(size), rng.randbytes(size)])
        case inspect.LiteralType():
            return rng.choice(info.values)
        case inspect.EnumType():
            return rng.choice(list(info.cls))
        case inspect.VarTupleType():
            count = rng.randint(info.min_length or 0, 3)
            return tuple(invent(info.item_type, rng, names) for _ in range(count))
    return [invent(field.type, rng, names) for field in info.fields]  # A record is an array.


def falsify(value, path, lie):
    if not path:
        return lie
    if not value:  # There is nothing here to lie about.
        return value
    if path[0] == 0:
        return tuple(falsify(each, path[1:], lie) for each in value)
    if isinstance(value, list):  # It was invented whole.
        return value
    return replace(value, **{path[0]: falsify(getattr(value, path[0]), path[1:], lie)})


class Liar:
    """For `Machine.rewrite`. It keeps to a few false fields, and to one of its plots."""

    def __init__(self, world, name, rng, plot=None):
        self._world, self._name = world, name
        self._others = [each for each in world.machines if each != name]
        self._rng = random.Random(rng.random())
        kinds = self._rng.choices(
            SIGNED_BY_ROUTERS, [8, 2, 1, 1, 1, 1, 1, 1], k=self._rng.randint(0, 3)
        )
        self._lies = [
            (kind, path, invent(info, self._rng, list(world.machines)))
            for kind in kinds
            for path, info in [self._rng.choice(fields_of(kind))]
        ]
        self._plot = self._rng.choice([each for each in dir(self) if each.startswith("plot_")])
        if plot:
            self._plot, self._lies = f"plot_{plot}", []
        self._cores = world.manifest.core_names
        self._victim = self._rng.choice([n for n in self._cores if n != name] or self._others)
        self._heard, router = None, world.machines[name].router
        if router:  # Lies in sealed boxes need the question.
            serve = type(router).serve.__get__(router)
            router.serve = lambda origin, payload, now: self._hear(serve, origin, payload, now)

    def __repr__(self):
        fields = [f"{kind.__name__}.{'.'.join(map(str, path))}" for kind, path, _ in self._lies]
        return f"({', '.join([self._plot, *fields])})"

    def _hear(self, serve, origin, payload, now):
        self._heard = payload
        return serve(origin, payload, now)

    def __call__(self, payload, receiver):
        if isinstance(message := body_of(payload), Manifest):
            return with_padded_envelope(payload, 100)
        if receiver == self._name:
            return payload
        told = getattr(self, self._plot)(message, receiver)
        for kind, path, lie in self._lies:
            if isinstance(told, kind):
                told = falsify(told, path, lie)
        if told is message:
            return payload
        return told and envelope.sign(self._world.machines[self._name].identity, told)

    def plot_nothing(self, message, receiver):
        return message

    def plot_the_end_of_time(self, message, receiver):
        if isinstance(message, Report):
            status = replace(message.status, time=1e12, settled=True, newest=Slot(99, 99))
            return replace(message, status=status)
        return replace(message, time=1e9, settled=True) if isinstance(message, Answer) else message

    def plot_to_own_the_map(self, message, receiver):
        if not (isinstance(message, Report) and message.links):
            return message
        links = tuple(Link(each, 1e4) for each in self._others if each not in self._cores)
        return replace(message, links=Links(tuple(map(mac, self._others)), links))

    def plot_to_accuse(self, message, receiver):
        victim = (self._victim,)
        if isinstance(message, Report):
            fields = dict.fromkeys(("bad_cores", "missing_cores", "unheard_cores", "twins"), victim)
            return replace(message, status=replace(message.status, **fields))
        if isinstance(message, Confirmation):
            return Refusal(message.request, Reason.CEREMONY, "bad deal", self._victim, bytes(32))
        return message

    def plot_to_accuse_as_the_first_release(self, message, receiver):
        if isinstance(message, Offer):
            return replace(message, dealer_keys=())
        if isinstance(message, Refusal):
            return replace(message, culprit=self._victim)
        return self.plot_to_accuse(message, receiver)

    def plot_to_pad(self, message, receiver):
        return padded(message) if isinstance(message, Offer | Deal) else message

    def plot_a_wrong_piece(self, message, receiver):
        if not isinstance(message, Deal):
            return message
        box = sealing.seal(sealing.Recipient().public_key, bytes(32), b"")
        return replace(message, boxes=(*message.boxes[:-1], box))

    def plot_wrong_partials(self, message, receiver):
        if not (isinstance(message, Answer) and message.box and self._heard):
            return message
        router, ask = self._world.machines[self._name].router, body_of(self._heard)
        if not (isinstance(ask, Ask) and (newest := router._rotation.newest)):
            return message
        slots = ask.wanted or (newest, Slot(newest.generation, newest.session + 1))
        wrong = [Secret(slot, bls.sign(7, b"something else")) for slot in slots]
        return replace(message, box=seal_secrets(ask, message.request, self._name, wrong))

    def plot_partials_of_the_far_future(self, message, receiver):
        router = self._world.machines[self._name].router
        ask = body_of(self._heard) if self._heard else None
        if not (isinstance(message, Answer) and message.box and isinstance(ask, Request)):
            return message
        return self._signing(Slot(router.manifest.body.generation.number, 10**6), ask, message)

    def plot_to_give_routers_the_session_after(self, message, receiver):
        router = self._world.machines[self._name].router
        ask = body_of(self._heard) if self._heard else None
        if receiver == CONTROLLER or not (
            isinstance(ask, Request) and getattr(message, "box", b"")
        ):
            return message
        generation, time = (
            router.manifest.body.generation,
            router._clock.time(self._world.clock(self._name)),
        )
        slot = Slot(generation.number, generation.open_slots(time)[-1].session + 1)
        return self._signing(slot, ask, message)

    def _signing(self, slot, ask, answer):
        """A right partial, for a session that was not asked for.

        At t = 1 that would be the service's own signature, which the threat model rules out.
        """
        router = self._world.machines[self._name].router
        if router.manifest.body.threshold == 1:
            return answer
        shares = router._shares
        right = [Secret(slot, shares.partial(slot))] if shares.active else []
        return replace(answer, box=seal_secrets(ask, answer.request, self._name, right))

    def plot_to_tell_routers_that_it_has_no_share(self, message, receiver):
        if receiver == CONTROLLER or not isinstance(message, Answer):
            return message
        return replace(message, box=b"", declined=Reason.NO_SHARE)

    def plot_to_withhold(self, message, receiver):
        return replace(message, box=b"") if isinstance(message, Answer) else message

    def plot_to_serve_only_the_controller(self, message, receiver):
        return message if receiver == CONTROLLER else self.plot_to_withhold(message, receiver)
