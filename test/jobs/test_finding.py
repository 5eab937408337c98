"""Which files count as recordings."""

import pytest

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions
from ihmmgp_ros.jobs.finding import find_recordings, is_one_recording, options_for

RECORDINGS = [
    *("drones/00_tracks.csv", "loose/car_a.mcap", "loose/car_b.mcap", "monday/bag", "old.bag", "split"),
    *("tuesday/run_1.xlsx", "tuesday/tracks.csv.gz"),
]
OTHERS = [
    *("drones/00_tracksMeta.csv", "drones/00_recordingMeta.csv", "drones/00_background.png", "README.txt"),
    *("monday/bag/metadata.yaml", "monday/bag/notes.txt", "split/x_0.db3", "split/x_1.db3", ".git/a.csv"),
    *("tuesday/ego.csv.gz", "tuesday/run_1_ego.csv"),
]


@pytest.fixture
def root(tmp_path):
    for name in OTHERS + RECORDINGS:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "tuesday/again").symlink_to(tmp_path / "tuesday")
    return tmp_path


def test_each_recording_is_found_once_in_any_order(root):
    for paths in ([root], [root / "tuesday", root / "old.bag", root]):
        assert find_recordings(paths) == [root / name for name in RECORDINGS]


def test_a_bags_folder_is_one_recording(root):
    folders = ("monday/bag", "split", "loose", "monday", "tuesday")
    assert [is_one_recording([root / name]) for name in folders] == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("name", "cause"), [("friday", "does not exist"), ("empty", "holds no bag and no table")]
)
def test_a_wrong_path_is_refused(root, name, cause):
    (root / "empty").mkdir()
    with pytest.raises(InputError, match=cause):
        find_recordings([root / "old.bag", root / name])


def test_a_table_gets_the_poses_beside_it_and_a_bag_no_option_for_tables(root):
    def ego(name, **options):
        return options_for(root / name, ReadOptions(**options)).ego

    assert ego("tuesday/tracks.csv.gz") == root / "tuesday/ego.csv.gz"
    assert ego("tuesday/run_1.xlsx") == root / "tuesday/run_1_ego.csv"
    assert ego("drones/00_tracks.csv") is None
    assert ego("tuesday/run_1.xlsx", ego="poses.csv") == root / "tuesday/poses.csv"
    assert options_for(root / "old.bag", ReadOptions(ego="a", frame_rate=5, start=3)) == ReadOptions(start=3)
