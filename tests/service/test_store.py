import errno
import json

import pytest

from tomoserve.errors import TomoserveError
from tomoserve.service.errors import NotFound, StorageFull
from tomoserve.service.storage.records import DatasetRecord
from tomoserve.service.storage.store import FOLDER_VERSION, Store, replacing


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "file.npy"
    path.write_text("old")
    with pytest.raises(StorageFull), replacing(path) as draft:
        draft.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.parametrize("id", ["..", "job_../..", f"ds_{'0' * 24}/x", f"job_{'0' * 24}\n"])
def test_only_ids_name_folders(tmp_path, id):
    with pytest.raises(NotFound):
        Store(tmp_path).folder(id)


def test_what_a_later_release_wrote_is_refused(tmp_path):
    (tmp_path / "format.json").write_text(json.dumps({"version": FOLDER_VERSION + 1}))
    with pytest.raises(TomoserveError, match="Upgrade tomoserve"):
        Store(tmp_path)
    with pytest.raises(TomoserveError, match="Upgrade tomoserve"):
        DatasetRecord.model_validate({"version": 2})


def test_an_earlier_format_stays_until_it_is_upgraded(tmp_path):
    (marker := tmp_path / "format.json").write_text(json.dumps({"version": 1}))
    store = Store(tmp_path)
    assert json.loads(marker.read_text()) == {"version": 1}
    store.upgrade()
    assert json.loads(marker.read_text()) == {"version": 2}


def test_a_file_in_place_of_the_folder_is_a_clear_message(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(TomoserveError, match="Cannot use the data folder"):
        Store(tmp_path / "file")
