"""Copies keep their waveforms, wherever LAS 1.4 R15 lets them lie."""

import struct
import zipfile

import laspy
import numpy as np
import pytest
from clouds import write_slope

import canopyslope as cs

PACKETS = np.random.default_rng(0).bytes(5000)


def record(user, number, content):
    return struct.pack("<2x16sHQ32x", user, number, len(content)) + content


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    return cs.run(cs.open_points(write_slope(folder / "a.las")), folder / "run", quiet=True)


@pytest.fixture(params=["classify", "normalize"])
def copy_of(request, run, tmp_path):
    arguments = [run] if request.param == "normalize" else []
    return lambda path: getattr(cs, request.param)(path, *arguments, tmp_path / "out", quiet=True)[0]


@pytest.mark.parametrize(
    ("version", "point_format", "suffix"), [("1.3", 4, "las"), ("1.3", 5, "laz"), ("1.4", 9, "laz")]
)
def test_waveforms_inside_a_file_are_where_the_copys_header_points(
    tmp_path, copy_of, version, point_format, suffix
):
    offsets = 60 + np.arange(4000)
    path = write_slope(
        tmp_path / f"a.{suffix}",
        classes=1,
        version=version,
        point_format=point_format,
        wavepacket_offset=offsets,
    )
    content, waveforms = bytearray(path.read_bytes()), record(b"LASF_Spec", 65535, PACKETS)
    before = record(b"mine", 7, b"kept") if version == "1.4" else b""
    content[6] |= 2
    struct.pack_into("<Q", content, 227, len(content) + len(before))
    if before:
        struct.pack_into("<QI", content, 235, len(content), 2)
    path.write_bytes(content + before + waveforms)

    copy = laspy.read(name := copy_of(path))
    with open(name, "rb") as file:
        file.seek(copy.header.start_of_waveform_data_packet_record)
        assert file.read() == waveforms and copy.header.global_encoding.waveform_data_packets_internal
    np.testing.assert_array_equal(copy.wavepacket_offset, offsets)
    assert [record.record_id for record in copy.evlrs or []] == [7, 65535] * bool(before)


@pytest.mark.parametrize("zipped", [False, True])
def test_waveforms_beside_a_file_are_beside_its_copy(tmp_path, copy_of, zipped):
    source = write_slope(tmp_path / "a.las", point_format=9)
    (tmp_path / "a.wdp").write_bytes(PACKETS)
    if zipped:
        with zipfile.ZipFile(source := tmp_path / "tiles.zip", "w") as archive:
            for name in "a.las", "a.wdp":
                archive.write(tmp_path / name, name)
    assert copy_of(source) == str(tmp_path / "out/a.las")
    assert (tmp_path / "out/a.wdp").read_bytes() == PACKETS
