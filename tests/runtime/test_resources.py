"""The cache, threads, memory and clusters. Nothing here is timed."""

import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from threadpoolctl import ThreadpoolController, threadpool_info

from nilearn_smfpca import SMFPCA, RSFCMapper, cache_info, clear_cache, datasets, save_surface_image
from nilearn_smfpca.fem.cache import Cache
from nilearn_smfpca.fem.shapes import icosphere
from nilearn_smfpca.runtime import memory
from nilearn_smfpca.runtime.threads import count_threads


def peak_bytes(function, *args):
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.fixture(scope="module")
def medium():
    sphere = icosphere(4)
    return datasets.make_maps((30 * sphere.coords, sphere.faces), score_sd=(15, 8, 4))


def test_a_grid_search_factorises_once_per_width(brain):
    clear_cache()
    GridSearchCV(SMFPCA(), {"fwhm": [2, 3, 4, 5, 6]}).fit(brain.imgs)
    assert cache_info().factorizations == 5
    clear_cache()
    assert cache_info() == (0, 0, 0)


def test_the_cache_is_keyed_on_the_actual_geometry(small):
    model = SMFPCA(mesh=small.mesh, alpha=3).fit(small.X)
    small.mesh[0][:, 0] *= 2
    warm = model.fit(small.X).components_
    clear_cache()
    assert_array_equal(model.fit(small.X).components_, warm)


def test_the_cache_is_bounded_and_evicts_what_is_least_recent():
    cache = Cache()
    with cache.limited_to(25):
        for key in "abac":
            cache.get(key, object, lambda _: 10)
    assert [key in cache for key in "abc"] == [True, False, True]
    cache.get("d", object, lambda _: 2**31)
    assert cache.info().bytes == 0


@pytest.mark.parametrize("options", [{}, {"selection": "gcv"}, {"fwhm": 6, "penalty": "adaptive"}])
def test_results_do_not_depend_on_n_jobs(medium, options):
    limits = [each["num_threads"] for each in threadpool_info()]
    one, two = (SMFPCA(2, mesh=medium.mesh, n_jobs=n, **options).fit(medium.X) for n in (1, 2))
    assert_array_equal(one.components_, two.components_)
    assert [each["num_threads"] for each in threadpool_info()] == limits


def test_little_memory_costs_factorisations_but_not_accuracy(medium):
    counts, fits = [], []
    for limit in (None, 0.04):
        clear_cache()
        fits.append(SMFPCA(mesh=medium.mesh, max_memory=limit).fit(medium.X))
        counts.append(cache_info().factorizations)
    assert counts[1] > counts[0]
    assert_array_equal(fits[0].components_, fits[1].components_)


def test_a_job_that_cannot_fit_is_refused_early(medium, monkeypatch):
    assert memory.available_bytes() > 1e7
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e6)
    clear_cache()
    with pytest.raises(MemoryError, match=r"needs about 0\.0\d+ GB.*coarser mesh"):
        SMFPCA(mesh=medium.mesh).fit(medium.X)
    assert cache_info().factorizations == 0


def test_a_memory_mapped_array_is_never_copied_nor_squared(tmp_path):
    data = datasets.make_brainstem(n_samples=40_000)
    data.X[:, 5] = np.nan
    np.save(tmp_path / "X.npy", data.X.astype(np.float32))
    X, model = np.load(tmp_path / "X.npy", mmap_mode="r"), SMFPCA(mesh=data.mesh, fwhm=4, n_jobs=1)
    assert peak_bytes(lambda: model.fit(X).score(X)) < X.nbytes / 2
    assert abs(np.corrcoef(model.scores_[:, 0], data.scores[:, 0])[0, 1]) > 0.99


def test_the_mapper_holds_one_subject_at_a_time(brain, rest, rng, tmp_path):
    img = brain.geometry.image(rng.normal(size=(1000, 324)))
    paths = save_surface_image(img, tmp_path / "a.dscalar.nii")
    mapper = RSFCMapper(rest.seed, mesh=brain.mesh).fit()
    assert peak_bytes(mapper.transform, paths * 12) < 1.3 * peak_bytes(mapper.transform, paths)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # of Dask's own sockets
def test_on_a_dask_cluster(rest):
    distributed = pytest.importorskip("distributed")
    mapper = RSFCMapper(rest.seed, output="array", n_jobs=2)
    model = make_pipeline(RSFCMapper(rest.seed), SMFPCA(1), Ridge())
    search = GridSearchCV(model, {"smfpca__fwhm": [4, 8]}, cv=2)
    maps = mapper.fit_transform(rest.imgs)
    scores = search.fit(rest.imgs, rest.y).cv_results_["mean_test_score"]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_allclose(mapper.transform(rest.imgs), maps, atol=1e-12)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
        search.set_params(n_jobs=2).fit(rest.imgs, rest.y)
        assert sum(each.factorizations for each in client.run(cache_info).values()) >= 2
    assert_allclose(search.cv_results_["mean_test_score"], scores)


@pytest.mark.parametrize(
    ("line", "limit", "stat"),
    [
        ("0::/slurm/job/step/task", "slurm/job/memory.max", "anon_thp 9\nanon 500"),
        ("4:cpu,memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes", "total_rss 500"),
        ("0::/outside/the/container", "memory.max", "anon 500"),
    ],
)
def test_the_limit_of_a_job_or_a_container_is_found(tmp_path, monkeypatch, line, limit, stat):
    limit = Path("sys/fs/cgroup", limit)
    for name, text in [
        ("proc/self/cgroup", line),
        (limit, "2000"),
        (limit.parent / "memory.stat", stat),
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "Path", lambda path: tmp_path / path[1:])
    assert memory.available_bytes() == 1500


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"])
def test_a_limit_holds_where_the_blas_cannot_be_seen(monkeypatch, name):
    monkeypatch.setattr(ThreadpoolController, "info", lambda self: [])
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    for each in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.delenv(each, raising=False)
    assert count_threads(None) == 6
    monkeypatch.setenv(name, "2")
    assert count_threads(None) == 2


def test_a_workers_cache_is_smaller():
    def n_kept():
        cache = Cache()
        for key in range(5):
            cache.get(key, object, lambda _: 10**8)
        return cache.info().entries

    assert n_kept() == 5
    assert joblib.Parallel(2)(joblib.delayed(n_kept)() for _ in range(2)) == [2, 2]
