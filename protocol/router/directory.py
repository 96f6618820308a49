"""The pages of the root's inventory, which a core keeps for delegates to fetch.

The charter has each page's digest, so a page needs no signature, and nobody can plant one.
"""

from ..stored import DirectoryRecord, Records
from ..wire import envelope
from ..wire.charter import Charter
from ..wire.messages import Page, PageRequest


class Directory:
    """The pages that this router holds."""

    def __init__(self, records: Records) -> None:
        self._records, self._wanted = records, set[bytes]()
        self._pages = {envelope.digest(each): each for each in records.load(DirectoryRecord).pages}

    def follow(self, charter: Charter) -> None:
        self._wanted = set(charter.directory)
        if not self._pages.keys() <= self._wanted:
            self._pages = {d: page for d, page in self._pages.items() if d in self._wanted}
            self._store()

    def handle(self, asked: PageRequest, request: bytes) -> Page:
        digest = envelope.digest(asked.page)
        if digest in self._wanted and digest not in self._pages:
            self._pages[digest] = asked.page
            if self._pages.keys() == self._wanted:  # One write, to spare the flash.
                self._store()
        page = self._pages.get(asked.digest, b"")
        return Page(request, bool(page), b"" if asked.page else page)

    def _store(self) -> None:
        self._records.save(DirectoryRecord(pages=tuple(self._pages.values())))
