import os
from pathlib import Path

import pytest
from hypothesis import settings
from studies import make, model
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=6, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def study():
    return make()


@pytest.fixture(scope="session")
def fitted():
    """Shared, so no test may change it."""
    data, snps = make()
    return data, snps, model(data, snps).fit()


@pytest.fixture
def reference_data():
    folder = os.environ.get("GACM_REFERENCE_DATA")
    if not folder:
        pytest.skip("GACM_REFERENCE_DATA does not name the folder of reference files")
    return Path(folder)
