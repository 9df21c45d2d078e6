"""Levelling line by line, the advice on noise, and parqlb-plot on a scan with no deck."""

import re
import warnings

import numpy as np
import pytest
from launch import INPUTS
from synthetic_scans import bump, field_of_bump, pixels, write_scan

from parqlb import InputError, ResolutionWarning, Sheet, load_height
from parqlb.cli import plot

X, Y = pixels(64)


def streaks(random, count=64):
    """An offset and a tilt for each line, on a tilted sample."""
    offsets, tilts = random.normal(size=(2, 1, count))
    x, y = pixels(count)
    return offsets + 0.004 * tilts * x + 0.05 * x - 0.03 * y


def advice(path, **keys):
    """The keys that the warning of a noisy scan tells the user to set."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_height(path, units="physical", **keys)
    found = re.findall(r"surface\.(\w+) = (\S+)", " ".join(str(each.message) for each in caught))
    return {key: value if key == "level" else float(value) for key, value in found}


def field_error(path, top, sigma, **keys):
    height = load_height(path, units="physical", **keys)
    count = height.axes[0].count
    maps = Sheet(units="physical", height=height).on_grid(count, count).maps()
    exact = field_of_bump(maps.x[:, None], maps.y[None, :], top, sigma)
    return np.linalg.norm(maps.pseudo_field - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(
    "surface",
    [
        bump(X - 10, Y, 3, 8),
        bump(X + 22, Y, 3, 6) - bump(X - 22, Y, 2, 6),
        3 * np.maximum(1 - (X * X + Y * Y) / 35**2, 0),
        3 * np.maximum(1 - ((X - 40) ** 2 + Y * Y) / 30**2, 0),
        bump(X, Y, 3, 8) + (X - X.mean()) ** 2 / 2500,
    ],
    ids=["bubble", "bubble and dip", "70% of a line", "at the edge", "scanner's bow"],
)
def test_levelled_lines_leave_no_stripe_beside_a_bubble(tmp_path, surface):
    random = np.random.default_rng(1)
    noisy = surface + 0.01 * random.normal(size=X.shape)
    path = write_scan(tmp_path / "scan.txt", noisy + streaks(random))
    levelled = load_height(path, units="physical", level="lines")(X[:, :1], Y[:1])
    # A fit to whole lines would be off by 0.7 nm or more. This is a few times the noise.
    assert np.ptp(levelled - noisy) < 0.06


def test_the_lines_are_the_rows_of_the_file_and_atoms_have_none(tmp_path):
    np.save(tmp_path / "rows.npy", streaks(np.random.default_rng(2)).T)
    keys = {"file_size": (100, 100), "file_orientation": "ij", "level": "lines"}
    levelled = load_height(tmp_path / "rows.npy", units="natural", **keys)
    assert np.abs(levelled(X[:, :1], Y[:1])).max() < 1e-9
    with pytest.raises(InputError, match="use level = plane"):
        load_height(INPUTS / "atoms_frame.dump.gz", units="physical", level="lines")


@pytest.mark.parametrize(("noise", "is_streaked"), [(0.004, False), (0.03, False), (0.01, True)])
def test_the_advised_smoothing_is_near_the_best_and_ends_the_warning(tmp_path, noise, is_streaked):
    random = np.random.default_rng(3)
    heights = bump(X, Y, 1, 10) + noise * random.normal(size=X.shape)
    path = write_scan(tmp_path / "scan.txt", heights + is_streaked * streaks(random) / 10)
    keys = advice(path)
    assert keys.get("level") == ("lines" if is_streaked else None)
    assert not advice(path, **keys)
    assert advice(path, **keys | {"smoothing": keys["smoothing"] / 3})
    errors = [
        field_error(path, 1, 10, **keys | {"smoothing": factor * keys["smoothing"]})
        for factor in (1, 0, 0.6, 1.6)
    ]
    assert errors[0] == min(errors) < errors[1] / 3
    told = load_height(path, units="physical", **keys).quality
    assert told.noise == pytest.approx(noise, rel=0.1)
    assert told.error == pytest.approx(errors[0], rel=0.3)


@pytest.mark.parametrize(
    "surface",
    [
        bump(X, Y, 1, 2.5) + 0.02 * X,
        np.maximum(1 - (X * X + Y * Y) / 900, 0),
        0.3 * np.sin(0.9 * X) * np.cos(0.8 * Y),
        0.34 * (Y > 0.3 * X),
    ],
    ids=["narrow bump", "kink", "waves of five pixels", "step"],
)
def test_a_clean_scan_gets_no_advice(tmp_path, surface):
    assert not advice(write_scan(tmp_path / "scan.txt", surface))


@pytest.mark.parametrize("strain", ["linear", "bonds"])
def test_a_scan_that_its_noise_makes_too_steep_is_told_how_to_smooth_it(tmp_path, strain):
    heights = bump(X, Y, 4, 15) + 0.6 * np.random.default_rng(4).normal(size=X.shape)
    keys = {"height_file": write_scan(tmp_path / "scan.txt", heights), "strain": strain}
    with pytest.raises(InputError, match=r"too steep.*surface\.smoothing = ") as refusal:
        Sheet(units="physical", **keys).maps()
    smoothing = float(str(refusal.value).rpartition(" ")[2])
    assert Sheet(units="physical", **keys, smoothing=smoothing).maps().pseudo_field.any()


def test_spikes_count_as_noise(tmp_path):
    random = np.random.default_rng(6)
    heights = bump(X, Y, 1, 10) + 0.002 * random.normal(size=X.shape)
    heights[[10, 30, 41], [20, 37, 50]] += 0.5
    path = write_scan(tmp_path / "scan.txt", heights)
    assert field_error(path, 1, 10, **advice(path)) < field_error(path, 1, 10) / 3


def test_a_step_is_refused_with_a_smoothing_that_serves_and_drawn_with_it(tmp_path, capsys):
    path = write_scan(tmp_path / "step.txt", 4.0 * (X > 0.3 * Y))
    with pytest.raises(InputError, match=r"too steep.*surface\.crop") as refusal:
        Sheet(units="physical", height_file=path).maps()
    width = re.search(r"smoothing = ([\d.]+\d)", str(refusal.value))[1]
    assert plot.main([str(path), "pseudo-field", "-o", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert f"surface.smoothing={width}" in printed.out and "cannot follow" in printed.err


def test_a_raw_scan_is_prepared_drawn_and_exported_with_no_deck(tmp_path, capsys, monkeypatch):
    pytest.importorskip("gwyfile")
    random = np.random.default_rng(5)
    surface = bump(X - 10, Y + 5, 1, 10)
    write_scan(
        tmp_path / "my scan.txt", surface + streaks(random) + random.normal(0, 0.005, X.shape)
    )
    monkeypatch.chdir(tmp_path)
    assert plot.main(["my scan.txt", "model.zigzag_angle=30"]) == 0
    printed = capsys.readouterr()
    assert "surface.level=lines surface.smoothing=" in printed.out and not printed.err
    assert len(printed.out.splitlines()) <= 24

    folder = tmp_path / "plots" / "my scan_txt"
    pictures = {path.stem for path in folder.glob("*.png")}
    assert pictures == {"sheet", "height", "strain", "pseudo-field"}
    rows = np.genfromtxt(folder / "sheet.csv", delimiter=",", names=True)
    exact = field_of_bump(rows["x"] - 10, rows["y"] + 5, 1, 10, 30)
    told = float(re.search(r"error of about (\d+)%", printed.out)[1]) / 100
    assert np.linalg.norm(rows["pseudo_field"] - exact) / np.linalg.norm(exact) < 1.3 * told < 0.4
    again = load_height(folder / "sheet.gwy", units="physical")
    np.testing.assert_allclose(again(X[:, :1], Y[:1]), surface, atol=0.06)


def test_the_users_keys_are_kept_and_a_clean_scan_is_left_alone(tmp_path, capsys):
    arguments = ["height", "-o", str(tmp_path)]
    assert plot.main([str(INPUTS / "measured_scan.txt"), "surface.smoothing=0", *arguments]) == 0
    printed = capsys.readouterr()
    assert "others: surface.level=plane\n" in printed.out and "is noisy" in printed.err
    clean = write_scan(tmp_path / "clean.txt", bump(X - 25, Y, 1, 6))
    assert plot.main([str(clean), *arguments]) == 0
    assert capsys.readouterr().out == f"wrote {tmp_path / 'height.png'}\n"


def test_a_deck_warns_of_noise_and_its_example_does_not():
    from parqlb import read_deck

    with pytest.warns(ResolutionWarning, match=r"noise of 0\.03\d nm rms.*surface\.smoothing = 2"):
        read_deck(INPUTS / "measured.ini", ["surface.smoothing=0"]).sheet()
    assert not read_deck(INPUTS / "measured.ini").sheet().height.outline.warnings


def test_an_output_with_the_suffix_of_a_picture_is_that_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("h.txt", np.outer(np.hanning(12), np.hanning(12)))
    scan = ["h.txt", "surface.file_z_unit=nm", "surface.file_size=80", "lattice.nx=12"]
    assert plot.main([*scan, "-o", "a.svg"]) == 0
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.svg", "h.txt"]
    for words, cause in (
        (["height", "strain", "-o", "b.png"], "can hold one picture"),
        (["height", "-o", "b.gif"], "no other picture is"),
        (["--format", "pdf", "-o", "b.png"], "leave --format out"),
    ):
        assert plot.main([*scan, *words]) == 2
        assert cause in capsys.readouterr().err
    (tmp_path / "c.png").mkdir()
    assert plot.main([*scan, "height", "-o", "c.png"]) == 0
    assert (tmp_path / "c.png" / "height.png").is_file()
