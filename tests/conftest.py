import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.helpers")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def crude(monkeypatch):
    """Keep the functions of levels few and too wide, so that it is the projection that must be right."""
    from mbda.spectrum import configurations, many_fermions, orbitals, search, subspace

    exponent = orbitals.OrbitalBasis.exponent
    monkeypatch.setattr(orbitals.OrbitalBasis, "exponent", lambda *known: 0.8 * exponent(*known))
    monkeypatch.setattr(search.Search, "_is_due", lambda *known: False)
    monkeypatch.setattr(configurations, "LEAST_SPAN", 0)
    monkeypatch.setattr(search, "RICHEST_ENVELOPE", 0)
    monkeypatch.setattr(subspace.Subspace, "sizes", [(4, 5)])
    monkeypatch.setattr(many_fermions.ManyFermionSubspace, "sizes", [(4, 5)])
    monkeypatch.setattr(subspace, "MEMBERS_PER_FUNCTION", 1)
