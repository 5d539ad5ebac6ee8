import errno
import json

import numpy as np
import pandas as pd
import pytest

from jaxepi import storage

TABLE = pd.DataFrame({"a": [1, 2, 3]})


def save(path, value=1, *, overwrite=False):
    storage.write_folder(path, "thing", {"value": value}, {"table": TABLE}, overwrite=overwrite)


def contents(folder):
    return {str(file): file.is_file() and file.read_bytes() for file in folder.rglob("*")}


def test_manifest_is_strict_json_and_keeps_infinities(tmp_path):
    save(tmp_path / "new" / "x", np.array([0.1, -np.inf]))
    kind, manifest, tables = storage.read_folder(tmp_path / "new" / "x")
    assert (kind, manifest["value"], manifest["format_version"]) == ("thing", [0.1, -np.inf], storage.FORMAT_VERSION)
    assert {"jaxepi", "jax", "numpy"} <= set(manifest["versions"])
    pd.testing.assert_frame_equal(tables["table"], TABLE)
    json.loads((tmp_path / "new" / "x" / "manifest.json").read_text(), parse_constant=pytest.fail)


def test_nothing_is_replaced_unless_asked(tmp_path):
    save(tmp_path / "x")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(tmp_path / "x", 2)
    assert storage.read_folder(tmp_path / "x")[1]["value"] == 1
    save(tmp_path / "x", 2, overwrite=True)
    assert storage.read_folder(tmp_path / "x")[1]["value"] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["x"]


def test_an_empty_working_directory_is_filled_in_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(".")
    assert storage.read_folder(".")[0] == "thing"


@pytest.mark.parametrize("case", ["foreign", "foreign manifest", "ours with notes", "file"])
def test_overwrite_never_deletes_what_is_not_ours(tmp_path, case):
    path = tmp_path / "x"
    if case == "file":
        path.write_text("notes")
    else:
        save(path) if case == "ours with notes" else path.mkdir()
        (path / ("manifest.json" if case == "foreign manifest" else "notes.txt")).write_text('{"tables": {}}')
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="another path"):
        save(path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_failed_save_leaves_what_was_there(tmp_path, monkeypatch):
    def full(table, file):
        file.write_bytes(b"PAR")
        raise OSError(errno.ENOSPC, "No space left on device")

    save(tmp_path / "x")
    before = contents(tmp_path)
    monkeypatch.setattr(pd.DataFrame, "to_parquet", full)
    for name in "xy":
        with pytest.raises(OSError, match="No space"):
            save(tmp_path / name, 2, overwrite=True)
    assert contents(tmp_path) == before
