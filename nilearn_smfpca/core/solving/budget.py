"""Fit a job into the machine's memory, or refuse it before the work starts."""

from collections.abc import Iterator
from contextlib import contextmanager

from nilearn_smfpca._checks import in_python
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.fem.cache import CACHE
from nilearn_smfpca.runtime import memory
from nilearn_smfpca.runtime.threads import count_threads, threads

_GB = 1e9
# With no limit given. It leaves room in 8 GB for the interpreter and some hundreds of 164k maps.
_COMFORTABLE_BYTES = 5 * _GB
_LEAST_WORK_FOR_THREADS = 10**6  # below it they only queue for the GIL


@contextmanager
def resources(
    dataset: Dataset, n_alphas: int, n_jobs: int | None, max_memory: float | None
) -> Iterator[None]:
    """Run with as many threads, and keep as many factorisations, as memory allows."""
    n_vertices = dataset.surface.mesh.n_vertices
    function_bytes, plan = 8 * n_vertices, dataset.surface.plan
    # Each alpha keeps 24 functions and their loads; a running search needs some 300.
    copy_bytes = 0 if dataset.is_complete else 20 * dataset.values.size
    fixed = copy_bytes + function_bytes * (200 + 48 * n_alphas)
    per_thread = plan.factor_bytes + max(plan.working_bytes, 300 * function_bytes)
    least = fixed + per_thread
    available = 0.9 * memory.available_bytes() + CACHE.info().bytes
    limit = available if max_memory is None else max_memory * _GB
    if least > limit:
        source = "is available" if max_memory is None else "is allowed by max_memory"
        raise MemoryError(
            f"This fit needs about {least / _GB:.2g} GB of memory, but {limit / _GB:.2g} GB "
            f"{source}. Fit one hemisphere at a time, or fix the smoothing with fwhm=."
            + in_python(
                " You can also fit on a coarser mesh with SMFPCA(mesh=coarse_mesh, "
                "locations=fine_coordinates), or set a higher max_memory."
            )
        )
    if max_memory is None:
        limit = min(limit, max(_COMFORTABLE_BYTES, least + per_thread))
    is_large = 400 * n_vertices + dataset.values.size > _LEAST_WORK_FOR_THREADS
    n_threads = int(min(count_threads(n_jobs) if is_large else 1, (limit - fixed) // per_thread))
    # The cache may always hold a surface and the one factorisation that a thread is using.
    spare = limit - fixed - n_threads * per_thread + plan.factor_bytes + 200 * function_bytes
    with threads(n_threads), CACHE.limited_to(spare):
        yield
