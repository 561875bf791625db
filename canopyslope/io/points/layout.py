"""Where the parts of a LAS or LAZ file lie, by the specification (LAS 1.4 R15), and whether they fit in it."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from canopyslope.errors import InputError

REFETCH = "Copy or export it again."
WAVEFORMS = 65535  # the number of their record
RECORD_HEAD = 60  # bytes of an extended record before its content


class Record(NamedTuple):
    """An extended record, after the points. laspy would load them all, and waveforms run to gigabytes."""

    user: bytes
    number: int
    start: int
    stop: int


def extended_records(stream: IO[bytes], header: Any, size: int) -> list[Record]:
    """Those that lie within the file. LAS 1.3 has one at most, which only the pointer to its waveforms finds."""
    position, count = header.start_of_first_evlr, header.number_of_evlrs
    waveforms = header.start_of_waveform_data_packet_record
    if not count and header.global_encoding.waveform_data_packets_internal:
        is_inside = header.offset_to_point_data < waveforms <= size - RECORD_HEAD
        return [Record(b"LASF_Spec", WAVEFORMS, waveforms, size)] if is_inside else []
    records: list[Record] = []
    while len(records) < count and position + RECORD_HEAD <= size:
        stream.seek(position)
        user, number, length = struct.unpack("<2x16sHQ", stream.read(28))
        start, position = position, position + RECORD_HEAD + length
        if not start or position > size:
            break
        records.append(Record(user.split(b"\0")[0], number, start, position))
    return records


def projection_records(stream: IO[bytes], header: Any, size: int) -> dict[int, bytes]:
    """The content of the records that describe the CRS, by their numbers."""
    found = {r.record_id: bytes(r.record_data_bytes()) for r in header.vlrs if r.user_id == "LASF_Projection"}
    for user, number, start, stop in extended_records(stream, header, size):
        if user == b"LASF_Projection":
            found[number] = stream.read(stop - stream.seek(start + RECORD_HEAD))
    return found


def seek_record(stream: IO[bytes], user: bytes, number: int) -> Iterator[int]:
    """Moves to the content of each such variable-length record, and gives its size."""
    position = _number_at(stream, 94, "<H")
    for _ in range(_number_at(stream, 100, "<I")):
        stream.seek(position)
        owner, kind, size = struct.unpack("<2x16sHH32x", stream.read(54))
        if (owner.rstrip(b"\0"), kind) == (user, number):
            yield size
        position += 54 + size


def checked_header(stream: IO[bytes], size: int, name: str) -> Any:
    """laspy's header, its counts checked against the file's size, since readers allocate what it claims."""
    import laspy

    truncated = InputError(f"{name} is truncated: it ends before all that its header announces. {REFETCH}")
    stream.seek(0)
    start = stream.read(104)
    if not start.startswith(b"LASF"):
        kind = "is not a LAS or LAZ file" if size else "is an empty file, without even a header"
        raise InputError(f"{name} {kind}. Leave it out, or export it as LAS or LAZ.")
    points_start, records = struct.unpack_from("<II", start, 96)
    if not 54 * records <= points_start <= size:
        raise truncated
    stream.seek(0)
    header = laspy.LasHeader.read_from(stream)
    extended = extended_records(stream, header, size)
    if len(extended) < header.number_of_evlrs:
        raise truncated
    end = extended[0].start if extended else size

    count = header.point_count
    if not count:
        if end - points_start > 1024:
            raise InputError(f"{name} holds points, but its header counts none. {REFETCH}")
        return header
    if not header.are_points_compressed:
        room = (end - points_start) // header.point_format.size
    elif (room := _compressed_room(stream, header, size)) < 0:
        raise truncated
    if count > room:
        raise InputError(
            f"The header of {name} claims {count:,} points, but the file can hold only {room:,}, "
            f"so it is truncated or damaged. {REFETCH}"
        )
    numbers = [*header.mins, *header.maxs, *header.scales, *header.offsets]
    if not (all(map(math.isfinite, numbers)) and header.scales.all() and all(header.mins <= header.maxs)):
        raise InputError(f"The header of {name} has impossible bounds or scales. {REFETCH}")
    return header


def _number_at(stream: IO[bytes], position: int, layout: str) -> int:
    stream.seek(position)
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _compressed_room(stream: IO[bytes], header: Any, size: int) -> int:
    """The most points that the chunks of a LAZ can hold; -1 if the table at their end is gone."""
    start = header.offset_to_point_data
    table = _number_at(stream, start, "<q")
    if table == -1:  # written to a pipe, which cannot go back to fill it in
        table = _number_at(stream, size - 8, "<q")
    if not start < table <= size - 8 or _number_at(stream, table + 4, "<I") > table - start:
        return -1
    return sum(points for points, _ in chunks(stream, header))


def chunks(stream: IO[bytes], header: Any) -> list[tuple[int, int]]:
    """The points and the bytes of each chunk. If all are of one size, the last is said to be full too."""
    import lazrs

    stream.seek(header.offset_to_point_data)
    return lazrs.read_chunk_table(stream, lazrs.LazVlr(compression(header)))


def compression(header: Any) -> bytes:
    return header.vlrs[header.vlrs.index("LasZipVlr")].record_data
