import base64
import quopri
import random
import textwrap

import pytest

from meshkey.controller.mesh.backup_parts import NoPart, Part, find_parts, read_parts


def some_part(seed):
    rng = random.Random(seed)
    return Part(rng.randbytes(4).hex(), rng.choice([1, 2, 10, 255]), rng.randbytes(16))


def wrapped(line, width=20, before=""):
    return textwrap.indent("\n".join(textwrap.wrap(line, width)), before)


FORMS = {
    "wrapped": wrapped,
    "grouped": lambda line: line[:15] + "-".join(textwrap.wrap(line[15:].replace(" ", ""), 4)),
    "quoted": lambda line: f"On Monday you wrote:\n> Keep this.\n{wrapped(line, 30, '> > ')}\n",
    "quoted by initials": lambda line: wrapped(line, 30, "AB> "),
    "quoted by name": lambda line: wrapped(line, 30, "Alice> "),
    "among lines": lambda line: f"Here it is, for the café:\n\n“{line}”\ndead beef 12\n-- \nme",
    "lookalikes": lambda line: line.replace("0", "O").replace("1", "l"),
    "capitals": lambda line: line.upper().replace("1", "I"),
    "no prefix": lambda line: line.removeprefix("meshkey-part-1"),
    "word processor": lambda line: line.replace("-", "–").replace(" ", "\xa0\u200b"),
    "quoted-printable": lambda line: quopri.encodestring(f"Grüße, and {line} ".encode()).decode(),
    "base64": lambda line: (
        f"Content-Transfer-Encoding: base64\n\n{base64.encodebytes(line.encode()).decode()}"
    ),
    "html": lambda line: f"<p>&gt; {wrapped(line, 40).replace(chr(10), '<br>&gt; ')}</p>",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_part_as_it_comes_back(form):
    for part in map(some_part, range(50)):
        assert find_parts(FORMS[form](part.line()), part.backup_id, "it") == [part]


def test_a_mail_in_a_code_page_with_two_parts_and_one_of_another_backup(saved):
    ours = [Part("0123abcd", number, bytes([number]) * 16) for number in (1, 2)]
    lines = ["Grüße", ours[0].line(), some_part(0).line(), ours[1].line()]
    assert read_parts(saved("\r\n".join(lines).encode("cp1252")), "0123abcd", faults := []) == ours
    assert faults == []


def test_no_wrong_digit_gets_past_the_checksum():
    part = some_part(1)
    line = part.line()
    for at in range(len("meshkey-part-1"), len(line)):
        for slip in {"", "7", "e"} - {line[at]} if line[at] != " " else ():
            with pytest.raises(NoPart, match=r"wrong digit|lacks a digit") as refusal:
                find_parts(line[:at] + slip + line[at + 1 :], part.backup_id, "it")
            assert part.share.hex()[:8] not in refusal.value.message + repr(part)


@pytest.mark.parametrize("form", FORMS)
def test_only_a_mistyped_part_beside_a_good_one_is_a_fault(saved, form):
    good, bad = (Part("0123abcd", number, bytes([number]) * 16) for number in (1, 2))
    for second, count in (bad.line(), 0), (bad.line().replace("0202", "0203", 1), 1):
        path = saved(FORMS[form](f"{good.line()}\n{second}"))
        assert good in read_parts(path, good.backup_id, faults := [])
        assert len(faults) == count
