import zipfile

import numpy as np
import pytest

from canopyslope.errors import InputError
from canopyslope.io.storage.archives import check_crc, local_version, members, open_local

CONTENT = np.random.default_rng(0).bytes(5000)


def write_zip(path, names, damaged=None, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name in names:
            archive.writestr(name, CONTENT)
    if damaged:
        content = bytearray(path.read_bytes())
        content[archive.getinfo(damaged).header_offset + 2000] ^= 1
        path.write_bytes(content)
    return path


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
@pytest.mark.parametrize("damaged", ["b.tif", "b.tfw"])
def test_a_damaged_member_or_side_file_is_refused_by_name(tmp_path, compression, damaged):
    path = write_zip(tmp_path / "tiles.zip", ["a.tif", "b.tif", "b.tfw"], damaged, compression)
    check_crc(f"{path}/a.tif")
    for checked in f"{path}/b.tif", str(path):
        with pytest.raises(InputError, match=f"tiles.zip/{damaged} is damaged"):
            check_crc(checked)


def test_the_directory_is_read_once_until_the_zip_changes(tmp_path, monkeypatch):
    path, opened = write_zip(tmp_path / "tiles.zip", [f"{n}.laz" for n in range(20)]), []
    original = zipfile.ZipFile.__init__
    monkeypatch.setattr(zipfile.ZipFile, "__init__", lambda *given: opened.append(given) or original(*given))
    for member in members(str(path)):
        with open_local(member) as file:
            assert (file.read(), local_version(member)[0]) == (CONTENT, len(CONTENT))
    assert len(opened) == 1
    assert members(str(write_zip(path, ["new.laz"]))) == [f"{path}/new.laz"]
