import pytest
from support.models import released

from ihmmgp_ros.formats.model_file import load_model


@pytest.mark.parametrize(
    ("name", "sites"),
    [
        ("3_pole", [([0, 1, 2, 3, 4], 300, 9)]),
        ("3_drive", [([0, 1], 43.5, 0), ([2, 3, 4], 55.5, 0), ([5, 6, 7, 8], 76.5, 0)]),
        ("3_node", [([0, 1], 26, 0), ([2, 3], 12.5, 0), ([4, 5], 11, 0)]),
    ],
)
def test_a_model_of_format_3_has_the_sites_that_its_release_found(tmp_path, name, sites):
    found = load_model(released(name, tmp_path)).sites
    assert [(site.pattern_ids.tolist(), site.watched, len(site.stop_lines)) for site in found] == sites
