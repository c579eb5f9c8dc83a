"""The fetcher, against a server on loopback that has the published files."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.common import DATA
from nilearn_smfpca.datasets import fetch_sudmex_thalamus

ORIGINALS, TWINS = DATA / "sudmex_originals", DATA / "sudmex_subcortical"
pytestmark = pytest.mark.skipif(not ORIGINALS.exists(), reason="real data not found")


class Handler(SimpleHTTPRequestHandler):
    def copyfile(self, source, output):
        self.server.served.append(self.path)
        content = source.read()
        output.write(self.server.spoil(content) if "curvature" in self.path else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=ORIGINALS)) as server:
        server.served, server.spoil = [], bytes
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_equals_the_gifti_twins_and_is_cached_in_nilearns_folder(server, tmp_path, monkeypatch):
    monkeypatch.setenv("NILEARN_DATA", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("NILEARN_SHARED_DATA", raising=False)
    data = fetch_sudmex_thalamus(url=server.url)
    maps = []
    for side, part in data.mesh.parts.items():
        coords, faces = nib.load(TWINS / f"thalamus_{side}.surf.gii").agg_data()
        assert_allclose(part.coordinates, coords)
        assert_array_equal(part.faces, faces)
        maps.append(nib.load(TWINS / f"thalamus_{side}_thickness.func.gii").agg_data())
    assert_allclose(data.thickness, np.hstack(maps), rtol=1e-6)
    assert data.curvature.shape == (138, 7768)
    table = pd.read_csv(TWINS / "participants.tsv", sep="\t")
    pd.testing.assert_frame_equal(data.participants, table, check_dtype=False)
    assert "GPL-3" in data.description
    (tmp_path / "sudmex_thalamus" / "SUDMEX_CONN_behdata.rds").write_bytes(b"damaged")
    fetch_sudmex_thalamus(tmp_path, server.url)
    assert server.served[4:] == ["/SUDMEX_CONN_behdata.rds"]


@pytest.mark.parametrize("spoil", [lambda content: content[:1000], lambda content: content[::-1]])
def test_a_bad_download_leaves_no_bad_cache(server, tmp_path, spoil):
    server.spoil = spoil
    with pytest.raises(OSError, match="curvature.*Nothing of it was kept"):
        fetch_sudmex_thalamus(tmp_path, server.url)
    assert len(list((tmp_path / "sudmex_thalamus").iterdir())) == 2
    server.spoil = bytes
    assert len(fetch_sudmex_thalamus(tmp_path, server.url).participants) == 138


def test_a_missing_file_is_named(server, tmp_path):
    with pytest.raises(OSError, match="Could not download .*behdata.*404"):
        fetch_sudmex_thalamus(tmp_path, f"{server.url}/elsewhere")
