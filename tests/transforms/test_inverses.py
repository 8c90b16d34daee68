import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xsep
from xsep.transforms import imdct, istft, mdct, resample, resample_like, stft

RATE = 8000


def noise(length, channels=2, rate=RATE):
    return xsep.from_numpy(np.random.default_rng(length).normal(size=(channels, length)), rate)


@given(st.integers(1, 3000), st.sampled_from([4, 12, 64, 4096]))
def test_mdct_reconstructs_any_length(length, window):
    recording = noise(length)
    np.testing.assert_allclose(imdct(mdct(recording, window=window)), recording, atol=1e-5)


def test_mdct_matches_its_definition():
    recording, hop = noise(64, 1), 8
    n, k = np.arange(2 * hop), np.arange(hop)[:, None]
    window = np.sin(np.pi / 2 * np.sin(np.pi / (2 * hop) * (n + 0.5)) ** 2)
    basis = np.sqrt(2 / hop) * np.cos(np.pi / hop * (n + 0.5 + hop / 2) * (k + 0.5))
    expected = basis @ (window * recording.values[0, 2 * hop : 4 * hop])
    np.testing.assert_allclose(mdct(recording, window=2 * hop)[0, :, 3], expected, atol=1e-5)


@given(st.integers(1, 3000), st.sampled_from([0.001, 0.02, 0.128]), st.integers(2, 5))
def test_stft_reconstructs_any_length(length, duration, overlap):
    recording = noise(length)
    back = istft(stft(recording, duration=duration, overlap=overlap))
    np.testing.assert_allclose(back, recording, atol=1e-5)


@pytest.mark.parametrize(("forward", "inverse"), [(mdct, imdct), (stft, istft)])
@given(chunk=st.integers(5000, 300_000))
def test_chunked_equals_eager_across_blocks(forward, inverse, chunk):
    recording = noise(26 * RATE + 7)
    lazy = forward(recording.chunk(time=chunk))
    assert lazy.chunks is not None
    np.testing.assert_array_equal(lazy, forward(recording))
    np.testing.assert_allclose(inverse(lazy), recording, atol=1e-5)


def test_a_cut_keeps_its_place_in_time():
    cut = noise(3 * RATE).sel(time=slice(1, 2))
    back = istft(stft(cut))
    assert (back.sizes["time"], float(back.time[0])) == (RATE, 1.0)
    assert float(abs(back - cut).max()) < 1e-5


@pytest.mark.parametrize("rate", [44100, 11025, 16001])
def test_resampling_there_and_back_leaves_no_seams(rate):
    recording = xsep.from_numpy(np.sin(np.arange(21 * rate + 3) * 2000 / rate), rate)
    back = resample_like(resample(recording, sample_rate=8000), recording)
    assert back.shape == recording.shape
    assert float(abs(back - recording)[0, 2000:-2000].max()) < 1e-4


@pytest.mark.parametrize(
    "call", [lambda r: mdct(r, window=30), lambda r: stft(r, duration=2048), lambda r: imdct(r)]
)
def test_wrong_arguments_are_named(call):
    with pytest.raises(xsep.XsepError, match=r"window=|duration=|dims"):
        call(noise(100))
