"""The paper's two studies, downloaded from a server on loopback that holds stand-ins."""

import hashlib
import io
import os
import tarfile
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

import mioflow_sc as mf
import stand_ins
from mioflow_sc.datasets import _studies


@pytest.fixture
def embryoid(server, monkeypatch):
    server.body = stand_ins.embryoid_archive()
    checksum = hashlib.sha256(server.body).hexdigest()
    remote = replace(_studies.EMBRYOID_BODY, url=server.url, sha256=checksum)
    monkeypatch.setattr(_studies, "EMBRYOID_BODY", remote)
    return server


@pytest.fixture
def aml(server, monkeypatch):
    server.body = stand_ins.aml_archive()
    monkeypatch.setattr(_studies, "AML", replace(_studies.AML, url=server.url))
    return server


def cached(tmp_path):
    return [path for path in tmp_path.glob("cache/**/*") if path.is_file()]


def test_embryoid_bodies_are_downloaded_once(embryoid):
    mf.datasets.embryoid_body()
    adata = mf.datasets.embryoid_body()
    assert embryoid.requests == 1
    np.testing.assert_array_equal(
        adata[adata.obs["day"] == "Day 12-15"].to_df(), stand_ins.embryoid_counts(2)
    )
    assert mf.pp.parse_time(adata, "day").unique().tolist() == [1.5, 7.5, 13.5, 19.5, 25.5]
    assert adata.var_names[0] == "HAND2"
    assert adata.var_names.is_unique
    assert adata.obs_names.is_unique


def test_a_file_of_the_users_needs_no_server_and_is_never_deleted(aml, tmp_path):
    path = tmp_path / "mine.tar"
    path.write_bytes(aml.body)
    assert mf.datasets.aml(path=path).n_vars == 250
    path.write_bytes(aml.body[:5000])
    with pytest.raises(OSError, match="cut off"):
        mf.datasets.aml(path=path)
    assert path.exists()
    assert aml.requests == 0


@pytest.mark.parametrize("fault", [{"body": None}, {"cut": 1000}, {"body": b"<html>"}])
@pytest.mark.parametrize(("fixture", "loader"), [("embryoid", "embryoid_body"), ("aml", "aml")])
def test_a_failed_download_says_where_the_file_is_and_leaves_no_cache(
    request, fixture, loader, fault, tmp_path
):
    server = request.getfixturevalue(fixture)
    vars(server).update(fault)
    with pytest.raises(OSError, match=rf"(?s){server.url}.*path="):
        getattr(mf.datasets, loader)()
    assert not cached(tmp_path)


@pytest.mark.parametrize(
    ("hashtags", "second_pool"),
    [(None, [5, 5, 7, 7]), ({"POOL_2": {"A0302": 7, "A0303": 5}}, [5, 7, 5, 7])],
)
def test_aml_is_demultiplexed(aml, hashtags, second_pool):
    obs = mf.datasets.aml(hashtags=hashtags).obs
    tag = obs.index.str.extract(r"CELL(\d+)", expand=False).astype(int) % 4
    days = {"TP0_1": [0] * 4, "TP0_2": [0] * 4, "POOL_1": [None, None, 2, 2], "POOL_2": second_pool}
    assert obs["day"].tolist() == [days[s][i] for s, i in zip(obs["sample"], tag, strict=True)]
    assert not obs.index.isin(["CELL0_POOL_2", "CELL1_POOL_2"]).any()
    assert (obs["day"].value_counts() > 50).all()


def test_unknown_hashtags_are_refused_before_any_download(aml):
    with pytest.raises(ValueError, match="'POOL_1', 'POOL_2'"):
        mf.datasets.aml(hashtags={"POOL_3": {}})
    assert aml.requests == 0


def test_a_download_is_retried_and_follows_the_umask(embryoid, tmp_path):
    embryoid.failures = 2
    before = os.umask(0o002)
    try:
        mf.datasets.embryoid_body()
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in cached(tmp_path)] == [0o664]


def test_a_corrupt_file_leaves_the_cache_even_if_the_server_is_down(embryoid, tmp_path):
    mf.datasets.embryoid_body()
    cached(tmp_path)[0].write_bytes(b"rotten")
    embryoid.body = None
    with pytest.raises(OSError, match="Could not download"):
        mf.datasets.embryoid_body()
    assert not cached(tmp_path)


@pytest.mark.parametrize("damage", ["contents", "header", "end"])
def test_a_damaged_archive_without_a_checksum_leaves_the_cache(aml, damage, tmp_path):
    with tarfile.open(fileobj=io.BytesIO(aml.body)) as folder:
        member = max(folder.getmembers()[1:], key=lambda member: member.size)
    place = member.offset_data + 12 if damage == "contents" else member.offset
    rest = b"" if damage == "end" else b"\xff" * 64 + aml.body[place + 64 :]
    aml.body = aml.body[:place] + rest
    with pytest.raises(OSError, match="cut off"):
        mf.datasets.aml()
    assert not cached(tmp_path)


def test_an_intact_archive_outlasts_any_other_failure(aml, tmp_path, monkeypatch):
    monkeypatch.setattr(_studies, "read_matrix", Mock(side_effect=ValueError("another scipy")))
    with pytest.raises(OSError, match="another scipy"):
        mf.datasets.aml()
    assert cached(tmp_path)[0].read_bytes() == aml.body
