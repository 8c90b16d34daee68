"""Each stage against the paper's equation, written the slow and obvious way."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import vonmises

import xsep
from xsep import XsepError, scenes
from xsep.methods import intensity
from xsep.metrics.intensity import hypercardioid_sdr, one_at_a_time_sir

RATE = 8000
AZIMUTHS = [50, -160, -60]


def density(degrees, azimuth, beamwidth):
    """Eq. 16 and 19, per radian."""
    kappa = np.log(2) / (1 - np.cos(np.radians(beamwidth / 2)))
    return vonmises.pdf(np.radians(degrees), kappa, loc=np.radians(azimuth))


@pytest.fixture(scope="module")
def printed():
    voices = [scenes.voice(2, RATE, pitch=110 + 50 * i, seed=i) for i in range(3)]
    recording = scenes.render(voices, RATE, "ambix", AZIMUTHS, snr=30).recording
    return intensity.pipeline(azimuths=AZIMUTHS, as_printed=True)(recording)


def test_the_printed_window_is_4096_samples():
    recording = xsep.from_numpy(np.ones((4, 10)), 44100, "ambix")
    result = intensity.pipeline(as_printed=True).until("spectrum")(recording)
    assert result.sizes["frequency"] == 2048


def test_direction_and_histogram(printed):
    w, x, y = printed.spectrum.values[..., 7]
    direction = np.degrees(np.arctan2(w * y, w * x))
    np.testing.assert_allclose(printed.direction[:, 7], direction, atol=1e-3)
    counts = [np.sum((np.round(direction) - b) % 360 == 0) for b in printed.bearing.values]
    np.testing.assert_allclose(printed.histogram[:, 7], np.array(counts) / len(w), atol=1e-6)


def test_the_search_does_as_well_as_trying_every_combination(printed):
    bearings, widths = printed.bearing.values, range(10, 181, 10)
    curves = {(a, w): density(bearings, a, w) for a in AZIMUTHS for w in widths}

    def log_mixture(chosen):
        return np.log(1 / (2 * np.pi) + sum(curves[k] for k in zip(AZIMUTHS, chosen, strict=True)))

    table = np.array([log_mixture(each) for each in product(widths, repeat=3)])
    histogram = printed.histogram.values
    found = np.array([log_mixture(each) for each in printed.beamwidth.values.T])
    shortfall = (table @ histogram).max(axis=0) - np.einsum("fb,bf->f", found, histogram)
    assert np.mean(shortfall < 1e-5) > 0.9
    assert shortfall.max() < 0.02
    assert len(np.unique(printed.beamwidth)) > 5


def test_the_printed_mask_is_eq_18(printed):
    for source, azimuth in enumerate(AZIMUTHS):
        gain = density(printed.direction.values.round(), azimuth, printed.beamwidth.values[source])
        np.testing.assert_allclose(printed.mask[source], gain / 4, atol=1e-4)


def test_the_fit_recovers_a_known_mixture(printed):
    bearings, widths, shares = printed.bearing.values, [20, 60, 40], [0.5, 0.1, 0.25]
    parts = (s * density(bearings, a, w) for a, w, s in zip(AZIMUTHS, widths, shares, strict=True))
    mixture = np.radians(sum(parts) + 0.15 / (2 * np.pi)).astype(np.float32)
    histogram = printed.histogram * 0 + mixture[:, None]
    fit = intensity.fit_mixture(histogram, printed.azimuth).isel(frame=0)
    assert fit.beamwidth.values.tolist() == widths
    np.testing.assert_allclose(fit.share, shares, atol=0.02)


@pytest.mark.parametrize("frequency", [300, 1500])
def test_omnis_give_velocity_in_phase_with_pressure(frequency):
    square = 0.005 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    towards = np.array([np.cos(2.0), np.sin(2.0)])
    seconds = np.arange(RATE) / RATE + (square @ towards)[:, None] / 343
    recording = xsep.from_numpy(np.sin(2 * np.pi * frequency * seconds), RATE, geometry=square)
    field = intensity.sound_field(recording).values[:, 1000:-1000]
    np.testing.assert_allclose(field[1:], np.outer(towards, field[0]), atol=0.02)


def test_sir_sums_the_interferers_before_squaring():
    parts = np.full((3, 3, 5), 0.05)
    parts[range(3), range(3)] = [[1], [0.1], [0]]
    np.testing.assert_allclose(one_at_a_time_sir(parts), [20, 0, -120], atol=1e-6)
    with pytest.raises(XsepError, match="shape"):
        one_at_a_time_sir(parts[0])


def test_sdr_is_against_a_hypercardioid_at_the_estimates_level():
    w, y, z, x, error = np.eye(5)
    hypercardioid = w / 4 + 3 / 4 * y
    estimate = 7 * (0.99 * hypercardioid / np.linalg.norm(hypercardioid) + 0.0199**0.5 * error)
    for image in ([w, y, z, x], [w, y, x]):
        score = hypercardioid_sdr([estimate], [image], [90])
        np.testing.assert_allclose(score, -10 * np.log10(2 - 2 * 0.99))
