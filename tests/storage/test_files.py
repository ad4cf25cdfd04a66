"""Locks and replacement, in folders that others share."""

import os
import stat
from pathlib import Path

import pytest

from mbda.errors import InputError, RunError
from mbda.storage import files

OUT = Path("out.h5")
as_root = pytest.mark.skipif(os.getuid() != 0, reason="needs to act as another user")


def save(text):
    with files.replacing(OUT) as stream:
        stream.write(text)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_nothing_is_written_through_a_link_that_was_left_behind(link):
    Path("thesis").write_text("years of work")
    for name in ("partial", "0123456789abcdef.partial", "lock"):
        link("thesis", f".out.h5.{name}")
    with files.claimed(OUT):
        save(b"result")
    assert (Path("thesis").read_text(), OUT.read_text()) == ("years of work", "result")
    assert sorted(path.name for path in Path().iterdir()) == ["out.h5", "thesis"]


def test_the_file_and_then_its_new_name_reach_the_disk(monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), OUT.exists()))
    )
    save(b"result")
    assert synced == [(False, False), (True, True)]


@as_root
def test_a_replaced_file_keeps_its_owner_group_and_mode():
    save(b"old")
    os.chown(OUT, 1234, 4321)
    OUT.chmod(0o640)
    save(b"new")
    assert (OUT.stat().st_uid, OUT.stat().st_gid, stat.S_IMODE(OUT.stat().st_mode)) == (1234, 4321, 0o640)


@as_root
@pytest.mark.parametrize("mode", [0o644, 0o600])
def test_another_users_stale_lock(mode):
    Path().chmod(0o777)
    Path(".out.h5.lock").touch()
    Path(".out.h5.lock").chmod(mode)
    os.seteuid(1234)
    try:
        if mode == 0o600:
            with pytest.raises(InputError, match="another user's.*remove it"), files.claimed(OUT):
                pass
        else:
            with files.claimed(OUT):
                save(b"result")
            assert [path.name for path in Path().iterdir()] == ["out.h5"]
    finally:
        os.seteuid(0)


def test_where_locks_do_not_reach_the_earlier_job_gives_way(monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    elsewhere = Path.cwd() / OUT  # the same file, as another node's job knows it
    with files.claimed(OUT), files.replacing(OUT) as first, files.replacing(elsewhere) as second:
        assert Path(first.name).name != Path(second.name).name
    with files.claimed(OUT), files.claimed(elsewhere):
        with files.replacing(elsewhere) as stream:
            stream.write(b"later job")
        with pytest.raises(RunError, match="Another job"):
            save(b"earlier job")
    assert OUT.read_text() == "later job"
