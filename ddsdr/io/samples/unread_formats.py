"""Formats that ddsdr does not read, and whose headers would pass for samples with a wrong timing."""

from __future__ import annotations

import struct

from ddsdr.errors import InputError

HEAD_BYTES = 2**20  # four of VITA 49's longest packets

_PCAP = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x4d\x3c\xb2\xa1")
_PCAP_VERSIONS = (b"\0\2\0\4", b"\2\0\4\0")
_PCAPNG, _PCAPNG_ORDERS = b"\n\r\r\n", (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a")
_VITA_SUFFIXES = (".vrt", ".vita49", ".v49")
_VITA_CURE = "convert it to SigMF, as IQEngine's vita49_to_sigmf does"
_LAST_DATA_TYPE, _LAST_PACKET_TYPE = 3, 7  # odd types of data packet have a stream's number
_PACKETS_SEEN = 64
_ENOUGH_NUMBERED, _ENOUGH_UNNUMBERED = (
    2,
    8,
)  # packets that count up; faint noise can feign a few of the latter


def refuse_unread_format(name: str, head: bytes) -> None:
    """Raise if a file of this name, which starts with these bytes, is BLUE, VITA 49 or a packet capture."""
    if head.startswith((b"BLUEIEEE", b"BLUEEEEI")):
        raise InputError(
            f"{name} is a Midas BLUE file, which ddsdr does not read; convert it with "
            "'sigmf_convert FILE NAME', from the newest sigmf package"
        )
    if (head[:4] in _PCAP and head[4:8] in _PCAP_VERSIONS) or (
        head[:4] == _PCAPNG and head[8:12] in _PCAPNG_ORDERS
    ):
        raise InputError(
            f"{name} is a capture of network packets, which ddsdr does not read; if they are VITA 49 or "
            f"DIFI, save their UDP payloads to one file and {_VITA_CURE}"
        )
    is_framed = head.startswith((b"VRLP", b"PLRV"))  # VITA 49.1, in either byte order
    if is_framed or name.lower().endswith(_VITA_SUFFIXES) or any(_is_vita(head, order) for order in "><"):
        raise InputError(f"{name} holds VITA 49 packets, which ddsdr does not read; {_VITA_CURE}")


def _is_vita(head: bytes, order: str) -> bool:
    """Packets have no mark. But their sizes lead from one to the next, and those of a stream count up."""
    counts: dict[tuple[int, int], int] = {}  # the latest of each stream
    position = numbered = unnumbered = miscounted = 0
    for _ in range(_PACKETS_SEEN):
        if position + 8 > len(head):
            break
        flags_and_count, words, number = _packet_header(head, position, order)
        kind, count = flags_and_count >> 12, flags_and_count % 16
        if kind > _LAST_PACKET_TYPE or words < 2:
            return False
        position += 4 * words
        if kind <= _LAST_DATA_TYPE:
            stream = (flags_and_count >> 4, number if kind % 2 else 0)
            if count == (counts.get(stream, count) + 1) % 16:
                numbered, unnumbered = numbered + kind % 2, unnumbered + 1 - kind % 2
            else:
                miscounted += 1
            counts[stream] = count
    is_enough = numbered >= _ENOUGH_NUMBERED or unnumbered >= _ENOUGH_UNNUMBERED
    return is_enough and numbered + unnumbered > miscounted


def _packet_header(head: bytes, position: int, order: str) -> tuple[int, int, int]:
    """The high half of the first word, the packet's size in words, and the second word."""
    first, second = struct.unpack_from(f"{order}II", head, position)
    return first >> 16, first & 0xFFFF, second
