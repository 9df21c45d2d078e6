"""A microscope's own file gives its heights the right way up, or a message that names the cause."""

import logging
import sys
import warnings

import microscope_files as write
import numpy as np
import pytest
from launch import parqlb
from microscope_files import FILES, OTHER, PICTURE, SIZE

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.surfaces import libraries
from parqlb.surfaces.formats import read_samples
from parqlb.surfaces.libraries import quietly
from parqlb.surfaces.microscopes import microscope_format
from parqlb.surfaces.options import SurfaceFile

BOX = Lattice(6, 5, *SIZE)
ONE_OF_EACH = ["Bruker", "Nanonis", "WSxM", "Asylum", "Park", "Nanosurf"]
ONE_OF_EACH += ["Gwyddion .gwy", "Gwyddion .gsf"]


@pytest.fixture
def read(tmp_path):
    def read(content, physical=True, **options):
        path = tmp_path / "scan.001"  # the name says nothing
        path.write_bytes(content)
        return read_samples(SurfaceFile(path, physical, **options), BOX)

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, key="height_file", **options):
        with pytest.raises(InputError) as caught:
            read(content, **options)
        assert caught.value.key == f"surface.{key}"
        return caught.value.message

    return refusal


def assert_shows(samples, picture, size=SIZE):
    np.testing.assert_allclose(samples.data.heights, picture[::-1].T, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(np.diff(samples.data.bounds).ravel(), size, rtol=1e-12)


@pytest.mark.parametrize("name", FILES)
def test_the_height_is_found_and_is_the_right_way_up(read, capfd, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        samples = read(FILES[name])
    assert_shows(samples, PICTURE)
    assert name.split()[0] in samples.description
    assert samples.warnings == ()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("content", "size"),
    [
        (write.wsxm(PICTURE, width="0.12 µm"), SIZE),
        (write.wsxm(PICTURE * 10, "float", unit="Å", width="1200 Å"), SIZE),
        (write.park(PICTURE, unit=""), SIZE),
        (write.igor(PICTURE[::-1].T * 1e-9, steps=(20e-9, 10e-9)), SIZE),
        (write.igor(PICTURE.T[::-1] * 1e-9, steps=(-20e-9, -10e-9)), SIZE),
        *(
            (
                write.bruker((write.BRUKER_HEIGHT, "Trace", PICTURE), size=size, aspect="1.2:1"),
                (120, 100),
            )
            for size in ("120 120 nm", "120 nm", "120 100 nm")
        ),
    ],
    ids=range(8),
)
def test_other_ways_to_state_the_scales(read, content, size):
    assert_shows(read(content), PICTURE, size)


@pytest.mark.parametrize(
    ("name", "channel", "picture"),
    [
        ("Bruker", "height sensor retrace", OTHER),
        ("Bruker", "Height Sensor", PICTURE),
        ("Bruker", "ZSensor", PICTURE),
        ("Bruker", 3, OTHER),
        ("Nanonis", "Z (Backward)", OTHER),
        ("Nanonis upwards", "4", OTHER),
        ("Nanonis", "z", PICTURE),
        ("Asylum", "HeightRetrace", OTHER),
        ("Asylum", "Height", PICTURE),
        ("Nanosurf", "Z-Axis backward", OTHER),
        ("Gwyddion .gwy", "Z backward", OTHER),
        ("Gwyddion .gwy", "Z", PICTURE),
        ("Park", "Z Height", PICTURE),
        ("WSxM", "Topography", PICTURE),
    ],
)
def test_a_channel_is_chosen_by_name_or_number(read, name, channel, picture):
    assert_shows(read(FILES[name], channel=channel), picture)


def test_the_channels_are_listed(read, refusal):
    listing = "1 (Current forward), 2 (Current backward), 3 (Z forward), 4 (Z backward)"
    samples = read(FILES["Nanonis"])
    assert "channel Z forward" in samples.description and listing in samples.notes[0]
    assert listing in refusal(FILES["Nanonis"], "channel", channel="Phase")
    assert listing in refusal(FILES["Nanonis"], "channel", channel=5)


@pytest.mark.parametrize(
    ("content", "channel", "unit", "factor"),
    [
        (FILES["Bruker"], "Phase", "º", 1),
        (FILES["Nanonis"], "Current", "A", 1e9),
        (FILES["Asylum"], "PhaseTrace", "deg", 1e9),
        (write.asylum(UserIn1Trace=-OTHER), None, "V", 1e9),
        (FILES["Nanosurf"], "Tip Current", "A", 1e9),
        (write.wsxm(-OTHER, unit="nA", name="Current"), None, "nA", 1),
        (write.park(-OTHER, "NCM Phase", "deg"), None, "deg", 1e3),
        (write.gwy(("Z", "V", -OTHER)), None, "V", 1e9),
        (write.gsf(-OTHER, ZUnits="A"), None, "A", 1e9),
    ],
    ids=range(9),
)
def test_a_channel_that_is_no_length_needs_a_unit(read, refusal, content, channel, unit, factor):
    assert f"in {unit!r}, which is no length" in refusal(content, "file_z_unit", channel=channel)
    assert_shows(read(content, channel=channel, file_z_unit=factor), -OTHER)


def test_another_signal_is_never_taken_for_the_height_unasked(read, refusal):
    assert "1 (Current forward)" in refusal(
        write.nanonis(("Current", "A", {"forward": OTHER, "backward": OTHER})), "channel"
    )
    position = write.nanonis(("X", "m", {"forward": OTHER}))
    assert "1 (X forward)" in refusal(position, "channel")
    unnamed = write.gwy(("Detail 1", "m", OTHER), ("Detail 2", "m", OTHER))
    assert "2 (Detail 2)" in refusal(unnamed, "channel")
    amplitude = write.asylum(AmplitudeTrace=OTHER)
    assert "1 (AmplitudeTrace)" in refusal(amplitude, "channel")
    assert "seems another signal" in read(amplitude, channel=1).warnings[0]


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_keys_override_the_file(read, name):
    content = FILES[name]
    assert_shows(read(content, file_size=(3, 7)), PICTURE, (3, 7))
    assert_shows(read(content, file_orientation="image"), PICTURE)
    assert_shows(read(content, file_orientation="xy"), PICTURE[::-1])
    assert_shows(read(content, file_orientation="ij"), PICTURE.T[::-1], SIZE[::-1])
    unit = {"Bruker": 1, "WSxM": 1, "Park": 1e3}.get(name, 1e9)
    assert_shows(read(content, file_z_unit="pm"), PICTURE / unit / 1e3)


@pytest.mark.parametrize(
    ("key", "value"),
    [("frame", 0), ("layer", 1), ("file_xy_unit", "nm"), ("file_format", "matrix")],
)
def test_a_key_without_effect_is_refused(refusal, key, value):
    assert key in refusal(FILES["Nanonis"], key, **{key: value})


def test_a_natural_deck_gives_both_scales(read, refusal):
    content = FILES["WSxM"]
    assert "natural units" in refusal(content, "file_z_unit", physical=False)
    assert "120 × 50 nm" in refusal(content, "file_size", physical=False, file_z_unit=2)
    assert_shows(read(content, False, file_z_unit=2, file_size=(6, 5)), 2 * PICTURE, (6, 5))


def test_scales_that_are_missing_or_in_doubt_are_not_passed_over(read, refusal):
    assert "no unit" in refusal(write.gsf(PICTURE, ZUnits=None), "file_z_unit")
    for missing in ("XYUnits", "YReal"):
        assert "sides" in refusal(write.gsf(PICTURE, **{missing: None}), "file_size")
    prefixed = read(write.gsf(PICTURE * 1e9, ZUnits="nm"))
    assert_shows(prefixed, PICTURE)
    assert "Gwyddion would read them as m" in prefixed.warnings[0]
    at_odds = read(write.wsxm(PICTURE / 10, span=np.ptp(PICTURE)))
    assert_shows(at_odds, PICTURE)
    assert "header was believed" in at_odds.warnings[0]


def test_the_digest_follows_the_heights_and_the_size(read):
    changed = [write.gsf(PICTURE), write.gsf(OTHER), write.gsf(PICTURE, XReal=1e-7)]
    assert len({read(content).digest for content in changed}) == 3
    assert read(write.gsf(PICTURE, Title="Renamed")).digest == read(changed[0]).digest


@pytest.mark.parametrize(("scan", "kept", "low"), [("down", slice(3), 20), ("up", slice(2, 5), 0)])
def test_an_unfinished_scan_is_cut_to_its_whole_lines(read, scan, kept, low):
    picture = np.full_like(PICTURE, np.nan)
    picture[kept] = PICTURE[kept]
    picture[3 if scan == "down" else 1, :2] = 7.0
    samples = read(write.nanonis(("Z", "m", {"forward": picture}), scan=scan))
    assert_shows(samples, PICTURE[kept], (120, 30))
    assert samples.data.start[1] == pytest.approx(low)
    assert "unfinished, so only 3 of its 5 lines" in samples.warnings[0]


@pytest.mark.parametrize("pixels", [0, 3, 6, 8])
def test_a_scan_that_had_hardly_begun_is_refused(refusal, pixels):
    picture = np.where(np.arange(30).reshape(5, 6) < pixels, PICTURE, np.nan)
    assert "stopped" in refusal(write.nanonis(("Z", "m", {"forward": picture})))


def test_lines_that_were_left_blank_get_a_warning_until_they_are_cropped(read):
    picture = np.vstack([np.zeros((2, 6)), PICTURE, OTHER[:3]])
    content = write.nanosurf(("Scan forward", "Z-Axis", "m", picture))
    assert "set crop = 0, 120, 0, 35 " in read(content).warnings[0]
    assert read(content, crop=(0, 120, 0, 35)).warnings == ()
    assert read(write.gsf(np.pad(PICTURE, 4))).warnings == ()


def test_missing_pixels_are_filled_but_a_marked_feature_is_kept(read):
    slope = np.add.outer(np.arange(5.0), 2 * np.arange(6.0))
    mask = np.zeros((5, 6))
    mask[1:3, 2] = 1
    placeholders = write.gwy(("Z", "m", np.where(mask, 1e3, slope)), mask=mask)
    for content in (placeholders, write.gsf(np.where(mask, np.nan, slope))):
        samples = read(content)
        assert_shows(samples, slope)
        assert "2 missing or masked pixels" in samples.notes[1] and "7%" in samples.warnings[0]
    marked = read(write.gwy(("Z", "m", PICTURE), mask=mask))
    assert_shows(marked, PICTURE)
    assert "under its mask are used as they are" in marked.warnings[0]


NO_IMAGES = {
    "Bruker force": b"\\*Force file list\r\n\\Version: 0x09010201\r\n\x1a\0\0\1\2",
    "Bruker force mode": write.bruker((write.BRUKER_HEIGHT, "Trace", PICTURE), mode="Force"),
    "Nanonis grid": b'Grid dim="2 x 2"\r\n:HEADER_END:\r\n\0\0\1\2',
    "Nanonis spectrum": b"Experiment\tspectroscopy\t\r\n\r\n[DATA]\r\nV\tI\r\n0\t1\r\n1\t2\r\n",
    "WSxM curve": b"WSxM file copyright UAM\r\nIV curve file\r\n[Header end]\r\n0 1\r\n1 2\r\n",
    "Asylum curves": write.igor(PICTURE[:3, :3], [b"Raw", b"Defl", b"ZSnsr"], units=(b"s", b"")),
    "Asylum curve": write.igor(PICTURE[0]),
    "Park profile": write.park(PICTURE, kind=1),
    "Nanosurf spectra": write.nanosurf(("Spec forward", "Z-Axis Sensor", "m", PICTURE)),
    "Gwyddion graphs": write.gwy(),
}


@pytest.mark.parametrize("name", NO_IMAGES)
def test_curves_and_spectra_are_no_surface(refusal, name):
    message = refusal(NO_IMAGES[name])
    assert name.split()[0] in message and "image" in message and "damaged" not in message


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "Gwyddion .gwy of the old kind"])
def test_a_file_that_is_cut_short_is_refused(refusal, capfd, name):
    content = FILES[name]
    for length in [*range(170, len(content), 61), len(content) - 4, len(content) - 1]:
        message = refusal(content[:length])
        assert name.split()[0] in message and "cut short" in message, length
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("place", [15, 79], ids=["the note's length", "the number of values"])
def test_a_huge_count_in_a_damaged_wave_is_refused_at_once(refusal, place):
    content = bytearray(FILES["Asylum"])
    content[place] = 1
    assert "shorter than its header says" in refusal(content)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"\x89PNG\r\n\x1a\n", "picture"),
        (b"II*\0\x08\0\0\0\0\0", "TIFF file without Park's data"),
        (b"MYSCOPE", "no binary format that we know"),
        (b"a long header\n" * 500, "no binary format that we know"),
    ],
    ids=range(5),
)
def test_another_binary_file_is_not_called_damaged(refusal, start, name):
    message = refusal(start + PICTURE.tobytes())
    assert name in message and "Nanonis (.sxm)" in message and "damaged" not in message


@pytest.mark.parametrize(
    "header",
    [
        "\\*File list\r\n\\*File list end\r\nPhase(º)",
        "WSxM file copyright UAM\r\nWSxM ASCII XYZ file",
    ],
)
def test_an_export_as_text_is_left_to_the_readers_of_text(tmp_path, header):
    (tmp_path / "scan").write_bytes(write.lines(header, "1 2 3", "4 5 6"))
    assert microscope_format(SurfaceFile(tmp_path / "scan", True)) is None


def test_text_with_a_run_of_zeros_is_still_called_damaged(refusal):
    assert "damaged" in refusal(b"1 2 3 4\n" * 1000 + bytes(100) + b"1 2 3 4\n")


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_without_the_extra_the_message_says_what_to_install(refusal, monkeypatch, name):
    for module in ("gsffile", "gwyfile.objects", "igor2.binarywave", "nanonispy2.read"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(libraries, "_our_modules", {"SurfaceTopography": None})
    message = refusal(FILES[name])
    assert name in message and "pip install 'parqlb[microscopes]'" in message


def test_the_library_sees_no_mpi_and_leaves_a_users_modules_alone(read):
    import h5py
    import mpi4py

    read(FILES["Bruker"])
    assert libraries._our_modules["NuMPI"].MPI.__name__ == "NuMPI.MPIStub"
    assert sys.modules["mpi4py"] is mpi4py and sys.modules["h5py"] is h5py
    assert not [name for name in sys.modules if name.startswith(("NuMPI", "SurfaceTopography"))]


def test_what_a_library_says_is_not_shown(capfd, caplog):
    with warnings.catch_warnings(record=True) as shown, quietly():
        print("a print")
        print("a complaint", file=sys.stderr)
        warnings.warn("a warning", stacklevel=1)
        logging.getLogger("library").error("a record")
    logging.getLogger("user").error("afterwards")
    assert capfd.readouterr() == ("", "") and not shown and caplog.messages == ["afterwards"]


@pytest.mark.slow
def test_rank_0_reads_a_scan_while_the_other_waits(tmp_path):
    (tmp_path / "scan.000").write_bytes(FILES["Bruker"])
    (tmp_path / "scan.ini").write_text(
        "[model]\nunits = physical\n[surface]\nheight_file = scan.000\nsmoothing = 20\n"
        "[lattice]\nnx = 48\nny = 20\nlx = 120\nly = 50\n"
        "[initial]\nkind = gaussian\nwidth = 8\n[run]\nsteps = 2\n"
    )
    done = parqlb(tmp_path / "scan.ini", "--check", ranks=2, timeout=60)
    assert "a Bruker file, channel Height Sensor trace" in done.stdout
    assert "3 (Height Sensor retrace)" in done.stdout
    assert all(line.startswith("parqlb: warning:") for line in done.stderr.splitlines())
