"""OpenImageIO writes the inputs and reads the outputs, so that a fault of our own code cannot cancel out."""

import numpy as np
import OpenImageIO
import pytest


def write(path, samples, **attributes):
    spec = OpenImageIO.ImageSpec(samples.shape[1], samples.shape[0], samples.shape[2], str(samples.dtype))
    if samples.dtype.kind == "f":
        spec.set_format("float")
    for name, value in attributes.items():
        spec.attribute(name.replace("_", ":"), value)
    file = OpenImageIO.ImageOutput.create(str(path))
    assert file.open(str(path), spec) and file.write_image(samples) and file.close()
    return path


def read(path):
    file = OpenImageIO.ImageInput.open(str(path))
    spec, samples = file.spec(), file.read_image("float")
    file.close()
    return spec, samples


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize(
    ("kind", "bits", "packing"),
    [
        ("uint8", 8, "Filled, method A"),
        ("uint16", 10, "Filled, method A"),
        ("uint16", 10, "Packed"),
        ("uint16", 12, "Filled, method A"),
        ("uint16", 12, "Packed"),
        ("uint16", 16, "Filled, method A"),
        ("float32", 32, "Filled, method A"),
    ],
)
def test_a_dpx_of_any_depth_and_row_length_comes_back_the_same(run, tmp_path, kind, bits, packing, channels):
    for width in (30, 33):
        peak = 1 if kind == "float32" else np.iinfo(kind).max
        samples = (np.random.default_rng(0).random((9, width, channels)) * peak).astype(kind)
        source = write(tmp_path / "in.dpx", samples, oiio_BitsPerSample=bits, dpx_Packing=packing)
        run(source, output := tmp_path / "out.dpx", "--strength", 0, "-y")
        (given, before), (made, after) = read(source), read(output)
        assert np.array_equal(before, after)
        assert made.getattribute("oiio:BitsPerSample") == given.getattribute("oiio:BitsPerSample")


@pytest.mark.parametrize("suffix", ["dpx", "exr", "tif"])
def test_a_picture_that_is_made_from_another_format_is_not_sheared(run, tmp_path, suffix):
    samples = np.tile(np.arange(0, 210, 7, dtype="u1")[:, None], (9, 1, 3))
    run(write(tmp_path / "in.png", samples), output := tmp_path / f"out.{suffix}", "--strength", 0)
    result = read(output)[1]
    assert (result == result[0]).all() and (np.diff(result[0, :, 0]) > 0).all()


def test_each_row_of_a_dpx_ends_on_a_whole_word_as_the_standard_asks(run, tmp_path):
    run(write(tmp_path / "in.png", np.zeros((9, 30, 3), "u1")), output := tmp_path / "out.dpx", "--strength", 0)
    assert output.stat().st_size == 2048 + 9 * 92
