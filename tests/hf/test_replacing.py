"""Replacing a model loses no file of the user's, and a kill leaves the old model or the new one."""

import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pympo
from pympo import InputError
from pympo.hf.folder_files import staging
from pympo.system.atomic import write_atomically
from pympo.system.staging import MANIFEST, finish_commit, names_in

OLD = {"config.json": "old", "model.onnx": "old", "vocab.txt": "old", "1_Pooling/a.json": "old"}
NEW = {"config.json": "new", "model.onnx": "new", "merges.txt": "new", "2_Dense/a.json": "new"}
posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions and links")


def put(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def save(folder, files):
    with staging(Path(folder)) as staged:
        put(staged, files)


def contents(folder):
    """What other programs see, which is no hidden file."""
    return {n: Path(folder, n).read_text() for n in names_in(Path(folder)) if n[0] != "."}


@pytest.fixture
def kills(monkeypatch):
    """`kills(call)` gives copies of the folder `disk`, as a kill at each step would leave it."""

    def run(call):
        copies = []

        def after_copying(function):
            def step(*args, **options):
                copies.append(Path(shutil.copytree("disk", f"kill{len(copies)}")))
                return function(*args, **options)

            return step

        with monkeypatch.context() as patch:
            for name in ("replace", "unlink", "rmdir"):
                patch.setattr(os, name, after_copying(getattr(os, name)))
            call()
        return copies

    return run


@pytest.mark.parametrize("users", [{}, {"README.md": "mine", "1_Pooling/notes": "mine"}])
def test_a_kill_leaves_the_old_or_the_new_and_the_next_save_clears_up(kills, users):
    save("disk/out", OLD)
    put("disk/out", users)
    either, found = [OLD | users, NEW | users], []
    for disk in kills(lambda: save("disk/out", NEW)):
        seen = contents(disk / "out")
        assert seen in either or "config.json" not in seen
        assert not {"old", "new"} <= set(seen.values())
        finish_commit(Path(shutil.copytree(disk, f"{disk}-read"), "out"))
        found.append(either.index(contents(f"{disk}-read/out")))
        save(disk / "out", {"config.json": "next"})
        assert names_in(disk) == sorted(f"out/{n}" for n in (MANIFEST, "config.json", *users))
    assert found == sorted(found)
    assert found[-1] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's exchange of two folders")
def test_other_programs_never_see_half_of_a_folder_that_holds_only_a_model(kills):
    save("disk/out", OLD)
    copies = kills(lambda: save("disk/out", NEW))
    if any((disk / "out/.pympo-journal").exists() for disk in copies):
        pytest.skip("this file system cannot exchange two folders")
    assert copies
    assert all(contents(disk / "out") in (OLD, NEW) for disk in copies)


def test_loading_finishes_a_killed_save(kills, tiny):
    old, new = (tiny("BertModel", hidden_size=n, num_hidden_layers=1) for n in (4, 8))
    pympo.save(old, "disk/out", bits=8)
    put("disk/out", {"README.md": "mine"})
    copies = kills(lambda: pympo.save(new, "disk/out", overwrite=True))
    assert {pympo.load(disk / "out").config.hidden_size for disk in copies} == {4, 8}


def test_the_next_save_of_a_file_clears_up_after_a_kill(kills):
    put("disk", {"model": "old", ".model.v2.7.partial": "another file's"})
    for disk in kills(lambda: write_atomically(Path("disk/model"), b"new")):
        assert (disk / "model").read_text() in ("old", "new")
        for partial in disk.glob(f".model.{os.getpid()}.partial"):
            partial.rename(disk / ".model.1.partial")
        write_atomically(disk / "model", b"next")
        assert names_in(disk) == [".model.v2.7.partial", "model"]


def test_saves_at_the_same_time_leave_one_whole_model():
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, ["out"] * 4, [OLD, NEW] * 2))
    assert contents("out") in (OLD, NEW)


def test_the_working_directory_survives_a_save_into_it(monkeypatch):
    save("out", OLD)
    monkeypatch.chdir("out")
    save(".", NEW)
    assert contents(".") == NEW


@pytest.mark.parametrize("name", ["merges.txt", "model.onnx", "pytorch_model.bin", "2_Dense"])
def test_a_users_file_that_is_in_the_way_stops_the_save(name):
    save("out", OLD)
    put("out", {name: "mine"})
    with pytest.raises(InputError, match=f"{name} is in the way"):
        save("out", NEW)
    assert contents("out") == OLD | {name: "mine"}


def test_a_users_file_stays_theirs_whatever_its_name():
    users = {"dict.txt": "mine", "merges.txt": "new"}
    put("out", users)
    save("out", NEW)
    save("out", OLD)
    assert contents("out") == OLD | users


@posix
def test_a_folders_records_reach_nothing_outside_it():
    save("out", OLD)
    put(".", {"mine/config.json": "mine", "out/.pympo-journal/new/a": ""})
    Path("out/link").symlink_to("../mine")
    for name in ("../mine/config.json", "link/config.json"):
        put("out", {".pympo-journal/plan.json": json.dumps({"remove": [name], "add": ["a"]})})
        with pytest.raises(InputError, match="journal is damaged"):
            pympo.load("out")
    assert contents("mine") == {"config.json": "mine"}


def test_a_folder_of_an_earlier_release_is_replaced(tiny):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "hf-compact-1", "out")
    pympo.save(tiny("BertModel"), "out", overwrite=True)
    assert names_in(Path("out")) == [MANIFEST, "config.json", "expected.json", "model.safetensors"]


def test_a_script_that_saves_the_tokenizer_itself_can_run_again(tiny, letters):
    pympo.save(tiny("BertModel"), "base", tokenizer=letters())
    (longer := letters()).add_tokens(["thee"])
    for _ in range(2):
        pympo.save(pympo.load("base"), "out", overwrite=True)
        longer.save_pretrained("out")
    letters(backwards=True).save_pretrained("out")
    with pytest.raises(InputError, match="is in the way"):
        pympo.save(pympo.load("base"), "out", overwrite=True)


def test_a_job_replaces_neither_its_model_nor_its_data(cli, run, tiny, corpus_file):
    pympo.save(tiny("BertModel"), "encoder")
    for model, out in (("encoder", "encoder"), (run, f"{run}/model.safetensors")):
        assert "this job reads" in cli.error("compress", model, "--chi", 2, "--out", out, "--force")
    assert "in the way" in cli.error("compress", run, "--chi", 2, "--out", corpus_file, "--force")


@posix
def test_new_files_follow_the_umask_and_replaced_ones_keep_their_permissions(tiny, tiny_model):
    def save_both():
        pympo.save(tiny("BertModel"), "out", overwrite=True)
        pympo.save(tiny_model, "file", overwrite=True)
        return [path.stat().st_mode & 0o777 for path in paths]

    paths, umask = list(map(Path, ("out", "out/model.safetensors", "file"))), os.umask(0o027)
    try:
        assert save_both() == [0o750, 0o640, 0o640]
        for path in paths:
            path.chmod(path.stat().st_mode & 0o700)
        assert save_both() == [0o700, 0o600, 0o600]
    finally:
        os.umask(umask)
