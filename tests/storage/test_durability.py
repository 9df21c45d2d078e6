"""What survives a loss of power, and a run that has lost its directory."""

import os
from pathlib import Path

import pytest
from small_run import command, listing

from parqlb import RunError, read_deck
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.runner.loop import run


def test_each_file_is_synced_before_it_gets_its_name_and_its_folder_after(deck, out, monkeypatch):
    events, fsync, replace = [], os.fsync, os.replace

    def syncing(descriptor):
        events.append(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    def replacing(source, target):
        events.append((Path(target), os.stat(source).st_ino))
        replace(source, target)

    monkeypatch.setattr(os, "fsync", syncing)
    monkeypatch.setattr(os, "replace", replacing)
    command(deck, "-o", out)
    renames = [(k, *event) for k, event in enumerate(events) if isinstance(event, tuple)]
    assert set(listing(out)) <= {path for _, path, _ in renames}
    for k, path, inode in renames:
        if out in path.parents:
            assert (events[k - 1], events[k + 1]) == (inode, path.parent.stat().st_ino), path


def test_a_run_whose_directory_was_taken_writes_nothing_more(deck, out):
    read, taken = read_deck(deck), {}

    def take_over(step, target, share):
        if step >= 20 and not taken:
            (claim,) = out.glob(".running-*")
            claim.rename(out / ".running-99").write_text("{}")
            taken.update(listing(out))

    with pytest.raises(RunError, match="another run has taken over"):
        run(Evolution(read.simulation(), plan := read.run_plan(out)), plan, progress=take_over)
    assert taken and listing(out) == taken
