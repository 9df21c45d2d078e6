"""A directory that the nodes do not share. .ci/slurm tries it on two hosts."""

from pathlib import Path

from launch import python


def test_another_disk_is_refused_and_left_alone_but_a_slow_cache_is_waited_for(tmp_path):
    result = python(Path(__file__).with_name("unshared_ranks.py"), ranks=3, cwd=tmp_path)
    assert result.stdout.count("old is not shared by all nodes") == 4
    assert "choose with -o" in result.stdout
