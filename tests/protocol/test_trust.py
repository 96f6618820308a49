from typing import get_args

import pytest

from meshkey.crypto.identity import Authority, Subject
from meshkey.protocol import trust
from meshkey.protocol.errors import Reason, Refused
from meshkey.protocol.wire import messages

AUTHORITY = Authority.create()


def subject(identity):
    return Subject(identity.name, identity.public_key)


def test_every_message_that_a_router_takes_in_has_a_rule():
    assert set(trust.SIGNERS) == {*get_args(messages.Inbound), messages.Answer}


def test_routers_may_only_ask_and_answer():
    allowed = {kind for kind, roles in trust.SIGNERS.items() if trust.Role.ROUTER in roles}
    assert allowed == {messages.Request, messages.Plea, messages.Answer}


def test_a_look_may_only_ask_how_things_are():
    allowed = {kind for kind, roles in trust.SIGNERS.items() if trust.Role.LOOK in roles}
    assert allowed == {messages.Inquiry, messages.PageRequest}


def test_a_kind_without_a_rule_is_refused_even_from_the_operator():
    operator = subject(AUTHORITY.operator())
    trust.check_signer(AUTHORITY.root, operator, messages.Inquiry(bytes(16)))
    with pytest.raises(Refused) as caught:
        trust.check_signer(AUTHORITY.root, operator, messages.Confirmation(bytes(32), ()))
    assert caught.value.reason == Reason.NOT_OPERATOR


def test_an_operators_name_gives_no_role_without_the_key():
    posing = Subject(AUTHORITY.operator().name, AUTHORITY.new_router("roof").public_key)
    assert trust.role_of(AUTHORITY.root, posing) is trust.Role.ROUTER
