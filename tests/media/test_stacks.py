import numpy as np
import pytest
import tifffile

from tests.support.clips import scene
from tests.support.commands import interrupt
from vdenoise.media.images import stacks

FAST = ("--preset", "fast")


def specimen(axes, sizes, brightness=(3000, 40)):
    """Photon counts with the given leading axes, and their expectation. Each channel and slice has its own still."""
    clean = np.empty((*sizes, 48, 64))
    for index in np.ndindex(*sizes):
        at = dict(zip(axes, index, strict=True))
        still = scene(frames=1, size=(48, 64), seed=7 * at.get("C", 0) + at.get("Z", 0))[0, ..., 1]
        clean[index] = np.roll(still, 9 * at.get("Z", 0), axis=1) * brightness[at.get("C", 0) % 2]
    return np.random.default_rng(0).poisson(clean), clean


def test_an_imagej_hyperstack_is_denoised_along_time_and_keeps_all_else(run, tmp_path):
    noisy, clean = specimen("TZC", (6, 2, 2), brightness=(300, 40))
    lut = np.tile(np.arange(256, dtype="u1"), (3, 1))
    notes = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "finterval": 2.5, "Info": "Zürich", "LUTs": [lut, lut // 2]}
    notes["Labels"] = [f"plane {n}" for n in range(24)]
    tifffile.imwrite(tmp_path / "in.tif", noisy.astype(">u2"), imagej=True, resolution=(4.5, 4.5), metadata=notes)
    run(tmp_path / "in.tif", tmp_path / "out.tif", *FAST)
    with tifffile.TiffFile(tmp_path / "in.tif") as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert (after.series[0].axes, after.pages[0].resolution) == ("TZCYX", (4.5, 4.5))
        assert after.series[0].dataoffset is not None, "ImageJ needs the planes in one block"
        result = after.asarray()
    assert (np.std(result - clean, axis=(0, 3, 4)) < 0.6 * np.std(noisy - clean, axis=(0, 3, 4))).all()
    assert result.mean(axis=(3, 4)) == pytest.approx(noisy.mean(axis=(3, 4)), rel=0.005)


@pytest.mark.parametrize(("axes", "kind"), [("CTZ", "u2"), ("TC", "f4"), ("ZT", "u1"), ("CT", "i2")])
def test_an_ome_tiff_keeps_its_xml_and_its_means_even_at_a_few_photons(run, tmp_path, axes, kind):
    noisy, clean = specimen(axes, [5 if axis == "T" else 2 for axis in axes], brightness=(3, 150))
    notes = {"axes": f"{axes}YX", "PhysicalSizeX": 0.11, "TimeIncrement": 3}
    tifffile.imwrite(tmp_path / "in.ome.tif", noisy.astype(kind), metadata=notes, compression="zlib")
    run(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif", *FAST)
    with tifffile.TiffFile(tmp_path / "in.ome.tif") as before, tifffile.TiffFile(tmp_path / "out.ome.tif") as after:
        assert after.ome_metadata == before.ome_metadata
        result = after.asarray()
    assert (result.dtype, result.shape) == (kind, noisy.shape)
    assert np.std(result - clean) < 0.7 * np.std(noisy - clean)
    assert result.mean(axis=(-2, -1)) == pytest.approx(noisy.mean(axis=(-2, -1)), rel=0.005)


def test_a_channel_does_not_depend_on_the_others(run, tmp_path):
    noisy = specimen("TC", (4, 2), brightness=(200, 210))[0].astype("u1")
    tifffile.imwrite(tmp_path / "both.tif", noisy, imagej=True, metadata={"axes": "TCYX"})
    tifffile.imwrite(tmp_path / "one.tif", noisy[:, 1], imagej=True, metadata={"axes": "TYX"})
    for name in ("both", "one"):
        run(tmp_path / f"{name}.tif", tmp_path / f"{name}-out.tif", *FAST)
    assert np.array_equal(tifffile.imread(tmp_path / "both-out.tif")[:, 1], tifffile.imread(tmp_path / "one-out.tif"))


def test_a_stack_beyond_classic_tiff_is_read_and_written_plane_by_plane_and_resumes(cli, tmp_path, monkeypatch):
    noisy = specimen("TC", (40, 2))[0].astype("u2")
    tifffile.imwrite(source := tmp_path / "in.tif", noisy, imagej=True, truncate=True, metadata={"axes": "TCYX"})
    with monkeypatch.context() as patch:
        patch.setattr(stacks, "_CLASSIC_TIFF_BYTES", 1000)
        patch.setattr(tifffile.TiffPageSeries, "asarray", None)
        interrupt(source, output := tmp_path / "out.tif", 60, strength=0.0)
        assert cli("run", source, output, "--strength", 0, "--json").json["resumed_frames"] == 48
    assert np.array_equal(tifffile.imread(output), noisy)


def test_another_kind_of_output_says_that_the_axes_are_lost(run, tmp_path):
    tifffile.imwrite(
        tmp_path / "in.tif", specimen("TC", (2, 2))[0].astype("u2"), imagej=True, metadata={"axes": "TCYX"}
    )
    assert "axes" in run(tmp_path / "in.tif", tmp_path / "frames", "--strength", 0).err


@pytest.mark.parametrize("how", [{"imagej": True, "metadata": {"axes": "ZYX", "spacing": 0.4}}, {"metadata": None}])
def test_a_folder_of_z_stacks_keeps_every_slice(run, tmp_path, how):
    noisy, clean = specimen("TC", (5, 2))
    (tmp_path / "in").mkdir()
    for time, stack in enumerate(noisy.astype("u2")):
        tifffile.imwrite(tmp_path / "in" / f"t{time}.tif", stack, photometric="minisblack", **how)
    run(tmp_path / "in", tmp_path / "out", *FAST)
    result = np.stack([tifffile.imread(tmp_path / "out" / f"t{time}.tif") for time in range(5)])
    assert (np.std(result - clean, axis=(0, 2, 3)) < 0.7 * np.std(noisy - clean, axis=(0, 2, 3))).all()
    with (
        tifffile.TiffFile(tmp_path / "in" / "t1.tif") as before,
        tifffile.TiffFile(tmp_path / "out" / "t1.tif") as after,
    ):
        assert after.imagej_metadata == before.imagej_metadata


@pytest.fixture
def ome_set(tmp_path):
    """Two files of four times each, one for each channel. Both hold the XML of the whole set."""
    noisy = specimen("TC", (4, 2))[0].astype("u2")
    data = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="4"><UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in (0, 1)
    )
    sizes = f'SizeX="{noisy.shape[3]}" SizeY="{noisy.shape[2]}" SizeT="4" SizeC="2" SizeZ="1"'
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYTZC" Type="uint16" {sizes}>{data}</Pixels>'
    (tmp_path / "in").mkdir()
    for c in (0, 1):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{c}"><Image ID="Image:0">{pixels}</Image></OME>'
        tifffile.imwrite(
            tmp_path / "in" / f"c{c}.ome.tif", noisy[:, c], description=xml, metadata=None, photometric="minisblack"
        )
    assert np.array_equal(tifffile.imread(tmp_path / "in" / "c0.ome.tif").swapaxes(0, 1), noisy)
    return noisy


def test_a_folder_with_an_ome_set_opens_as_a_set_of_denoised_files(run, tmp_path, ome_set):
    run(tmp_path / "in", tmp_path / "out", *FAST)
    result = tifffile.imread(tmp_path / "out" / "c0.ome.tif").swapaxes(0, 1)
    assert result.shape == ome_set.shape
    assert (
        np.std(np.diff(result * 1.0, axis=0), axis=(0, 2, 3)) < np.std(np.diff(ome_set * 1.0, axis=0), axis=(0, 2, 3))
    ).all()


def test_one_file_of_an_ome_set_does_not_point_at_its_noisy_siblings(run, tmp_path, ome_set):
    done = run(tmp_path / "in" / "c0.ome.tif", output := tmp_path / "in" / "clean.ome.tif", *FAST)
    assert "one file of an OME set" in done.err
    assert b"c1.ome.tif" not in output.read_bytes()
