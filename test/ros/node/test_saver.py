import threading

from support.models import save_three_sites, visit

from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.formats.models import members, saved_model
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.ros.node.model_manager import Saver
from ihmmgp_ros.traffic.sites import site_map


def test_the_next_site_is_prefetched_so_that_no_frame_waits_for_the_disk(tmp_path, monkeypatch):
    save_three_sites(path := tmp_path / "model.npz")
    expected = [result.state for result in load_model(path).run(visit(5) + visit(7))]
    readers, read = [], members.SiteOnDisk.__call__

    def noted(*given):
        readers.append(threading.get_ident())
        return read(*given)

    monkeypatch.setattr(members.SiteOnDisk, "__call__", noted)
    monkeypatch.setattr(saved_model, "FITS_IN_MEMORY", 0)
    monkeypatch.setattr(site_map, "_NEARBY_SITES", 1)
    saver = Saver(store := ModelStore(path, "/node"), period=0)
    pipeline = store.load()
    readers.clear()  # of the site in view

    results = list(pipeline.run(visit(5)))
    saver.poll(pipeline)
    saver.close(pipeline)
    results += pipeline.run(visit(7))
    assert len(readers) == 1
    assert readers[0] != threading.get_ident()
    assert [result.state for result in results] == expected
