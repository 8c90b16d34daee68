from functools import cache

import dask
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xsep
from tests.builders import rooms
from tests.builders.drawing import examples
from xsep import metrics, refine, scenes
from xsep.scenes import corpus

RATE = 8000
CIRCLE, LINE = rooms.RECEIVERS["circle"], rooms.RECEIVERS["line"]
SOLID = np.random.default_rng(1).uniform(-0.1, 0.1, (12, 3))


@cache
def voices(count, seconds=4, rate=RATE):
    return np.stack([scenes.voice(seconds, rate, pitch=100 + 45 * i, seed=i) for i in range(count)])


def gains(result, scene, mic=0):
    return metrics.improvement(result.sources, scene.images[:, mic], scene.recording[mic])


@pytest.mark.parametrize(
    ("receiver", "azimuths", "rt60", "least"),
    [
        ("ambix", [-120, 0, 70], 0.25, 9),
        ("ambix", [-150, -80, 0, 60, 130], 0, 12),
        (CIRCLE, [-100, 20, 170], 0.25, 9),
        (LINE, [-40, 25], 0.25, 9),
        (LINE[:, ::-1], [50, 120], 0, 20),
        (LINE[::3], [-40, 25], 0, 15),
        (SOLID, [-60, 100], 0.25, 9),
        ("binaural", [-30, 40], 0, 20),
        ("binaural", [-50, 0, 45], 0, 11),
    ],
)
def test_sources_are_counted_found_and_separated_blind(receiver, azimuths, rt60, least):
    scene = scenes.render(voices(len(azimuths), 10), RATE, receiver, azimuths, rt60=rt60, snr=40)
    result = xsep.separate(scene.recording)
    np.testing.assert_allclose(result.azimuth, azimuths, atol=5)
    assert gains(result, scene).mean() > least
    np.testing.assert_allclose(
        result.sources.sum("source") + result.residual, scene.recording[0], atol=1e-6
    )
    assert result.share.min() >= 0 and result.share.sum("source").max() <= 1 + 1e-5


@pytest.mark.parametrize("receiver", ["ambix", SOLID])
def test_elevation_is_found_where_the_receiver_shows_it(receiver):
    scene = scenes.render(voices(2), RATE, receiver, [-50, 60], elevations=[33, -12])
    np.testing.assert_allclose(xsep.separate(scene.recording).elevation, [33, -12], atol=4)


def test_the_treble_is_separated_too():
    bursts = np.random.default_rng(0).normal(size=(2, 96000)) * abs(voices(2, 3, 32000))
    scene = scenes.render(bursts, 32000, "ambix", [-40, 70])
    high = scipy.signal.butter(8, 9000, "high", fs=32000, output="sos")
    found = xsep.separate(scene.recording).sources
    treble = [scipy.signal.sosfilt(high, each) for each in (found, scene.images[:, 0])]
    assert metrics.si_sdr(*treble).min() > 15


def test_panned_sources_are_counted_and_keep_both_channels():
    pans = np.radians([15, 45, 70])
    scene = scenes.convolve(voices(3), RATE, np.stack([np.sin(pans), np.cos(pans)], 1)[..., None])
    with pytest.warns(xsep.XsepWarning, match="taking them as stereo"):
        result = xsep.separate(scene.recording)
    np.testing.assert_allclose(result.level_difference, 20 * np.log10(np.tan(pans)), atol=0.5)
    assert np.isnan(result.azimuth).all() and gains(result, scene).mean() > 12
    whole = result.images.sum("source") + result.residual_image
    np.testing.assert_allclose(whole, scene.recording, atol=1e-6)


def test_a_spaced_pair_is_separated_by_delay():
    scene = scenes.render(voices(2), RATE, [(0, 0.4), (0, -0.4)], [-30, 45], rt60=0.2)
    result = xsep.separate(xsep.from_numpy(scene.recording, RATE, "stereo"))
    np.testing.assert_allclose(result.delay, 0.8 / 343 * np.sin(np.radians([-30, 45])), atol=1e-4)
    assert gains(result, scene).mean() > 8


def test_an_array_with_no_geometry_separates_with_null_azimuths():
    scene = scenes.render(voices(3), RATE, CIRCLE, [-100, 20, 170], rt60=0.25)
    recording = xsep.from_numpy(scene.recording, RATE)
    result = xsep.separate(recording)
    assert result.sizes["source"] == 3 and np.isnan(result.azimuth).all()
    assert gains(result, scene).mean() > 8
    with pytest.raises(xsep.XsepError, match="--geometry"):
        xsep.separate(recording, azimuths=[0])


def test_given_azimuths_set_the_order_and_others_stay_in_the_residual():
    scene = scenes.render(voices(3), RATE, "ambix", [100, -20, -130])
    result = xsep.separate(scene.recording, azimuths=[100, -20])
    assert result.azimuth.values.tolist() == [100, -20]
    parts = np.vstack([result.sources, result.residual])
    assert metrics.si_sdr(parts, scene.images[:, 0]).min() > 15


def test_steady_noise_goes_to_the_residual():
    scene = scenes.render(voices(1), RATE, CIRCLE, [30], snr=0)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 1 and gains(result, scene)[0] > 4
    assert xsep.separate(scene.noise).sizes["source"] == 0


def _dead(x):
    x[3] = 0


def _hissing(x):
    x[3] = np.random.default_rng(0).normal(size=x.shape[1]) * 1e-4


def _copied(x):
    x[4] = x[1]


def _clipped(x):
    x[2] = x[2].clip(-0.05, 0.05)


@pytest.mark.parametrize("geometry", [CIRCLE, None])
@pytest.mark.parametrize("damage", [_dead, _hissing, _copied, _clipped])
def test_a_damaged_channel_leaves_the_rest_separated(damage, geometry):
    scene = scenes.render(voices(2), RATE, CIRCLE, [-70, 40], rt60=0.2)
    samples = scene.recording.values.copy()
    damage(samples)
    result = xsep.separate(xsep.from_numpy(samples, RATE, geometry=geometry))
    assert result.sizes["source"] == 2 and gains(result, scene).min() > 7


@pytest.mark.parametrize("dead", [1, 2, 3])
def test_a_dead_ambisonic_channel_gives_no_nan(dead):
    scene = scenes.render(voices(2), RATE, "ambix", [20, 110], rt60=0.2)
    result = xsep.separate(scene.recording.where(scene.mic != dead, 0), sources=2)
    assert gains(result, scene).mean() > 4


def test_with_the_first_microphone_dead_sources_are_those_of_the_next():
    scene = scenes.render(voices(2), RATE, CIRCLE, [-70, 40], rt60=0.2)
    result = xsep.separate(scene.recording.where(scene.mic != 0, 0))
    assert gains(result, scene, mic=1).min() > 7


def test_digital_silence_stays_silent_and_the_rest_separates():
    signals = voices(2, 6).copy()
    signals[:, 2 * RATE : 4 * RATE] = 0
    scene = scenes.render(signals, RATE, "ambix", [-70, 40])
    result = xsep.separate(scene.recording.where(abs(scene.time - 3) > 0.9, 0))
    assert gains(result, scene).min() > 20
    assert not result.sources.sel(time=slice(2.5, 3.5)).any()


@pytest.mark.parametrize("length", [1, 300, 9000])
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize(
    ("channels", "layout"), [(4, "ambix"), (2, "binaural"), (2, "stereo"), (3, "array")]
)
@pytest.mark.parametrize("sources", [None, 3])
def test_silence_and_scraps_give_finite_results(length, level, channels, layout, sources):
    samples = level * np.random.default_rng(0).normal(size=(channels, length))
    result = xsep.separate(xsep.from_numpy(samples, RATE, layout), sources=sources)
    assert sources in (None, result.sizes["source"]) and np.isfinite(result.sources).all()
    np.testing.assert_allclose(
        result.sources.sum("source") + result.residual, samples[0], atol=1e-5
    )


@examples(4)
@given(st.sampled_from([1e-6, 0.3, 7.0, 3e4]))
def test_gain_changes_nothing_but_gain(gain):
    recording = scenes.render(voices(2), RATE, "ambix", [-70, 40], snr=20).recording
    plain, scaled = xsep.separate(recording), xsep.separate(recording * np.float32(gain))
    np.testing.assert_allclose(scaled.azimuth, plain.azimuth, atol=0.01)
    np.testing.assert_allclose(scaled.sources / gain, plain.sources, atol=2e-3)


@examples(6)
@given(st.floats(-180, 180))
def test_rotating_the_field_rotates_the_azimuths(turn):
    scene = scenes.render(voices(2, 3), RATE, "ambix", [turn, turn + 75])
    found = refine.locate(refine.direction_votes(scene.recording)).azimuth.values
    assert len(found) == 2 and rooms.errors(found, scene.azimuth.values).max() < 1.5
    assert (found > -180).all() and (found <= 180).all()


def test_swapping_the_ears_negates_the_azimuths():
    recording = scenes.render(voices(2), RATE, "binaural", [-20, 55], snr=20).recording
    swapped = xsep.separate(recording.copy(data=recording.values[::-1]))
    np.testing.assert_allclose(swapped.azimuth, -xsep.separate(recording).azimuth[::-1], atol=0.1)


@cache
def two_blocks(layout):
    scene = scenes.render(voices(2, 16), RATE, "binaural", [-70, 40], snr=30)
    recording = xsep.from_numpy(scene.recording, RATE, layout)
    return recording, xsep.separate(recording, sources=2)


@pytest.mark.parametrize("layout", ["binaural", "stereo"])
@examples(3)
@given(st.integers(9000, 200_000))
def test_chunked_equals_eager_and_reads_nothing_until_asked(layout, chunk):
    def refuse(*_, **__):
        raise AssertionError("computed")

    recording, eager = two_blocks(layout)
    with dask.config.set(scheduler=refuse):
        lazy = xsep.separate(recording.chunk(time=chunk), sources=2)
    xr.testing.assert_equal(lazy.images.compute(), eager.images)


def test_the_number_of_threads_changes_nothing(monkeypatch):
    recording = scenes.render(voices(2), RATE, CIRCLE, [-70, 40], snr=20).recording
    results = []
    for count in "13":
        monkeypatch.setenv("XSEP_THREADS", count)
        results.append(xsep.separate(recording).sources)
    xr.testing.assert_identical(*results)


def test_a_source_keeps_its_place_through_silence_and_a_late_one_is_silent_until_it_enters():
    signals = voices(2, 60).copy()
    signals[0, 20 * RATE : 50 * RATE] = signals[1, : 40 * RATE] = 0
    scene = scenes.render(signals, RATE, "ambix", [-50, 20], rt60=0.2, snr=30)
    result = xsep.separate(scene.recording)
    np.testing.assert_allclose(result.azimuth, [-50, 20], atol=3)
    assert metrics.si_sdr(result.sources, scene.images[:, 0]).min() > 15
    assert not result.sources[1].sel(time=slice(0, 39)).any()


@pytest.mark.parametrize(("seconds", "speed"), [(40, 1.5), (30, -3), (12, 2.5)])
def test_a_moving_source_is_followed(seconds, speed):
    still, moving = voices(2, seconds)
    path = 150 + speed * np.arange(len(moving)) / RATE
    turned = moving * np.stack(
        [path**0, np.sin(np.radians(path)), 0 * path, np.cos(np.radians(path))]
    )
    result = xsep.separate(xsep.from_numpy(turned + np.outer([1, 0, 0, 1], still), RATE, "ambix"))
    order = np.argsort(abs(result.azimuth.values))
    assert len(order) == 2
    assert metrics.si_sdr(result.sources[order], [still, moving]).min() > 12
    miss = (result.azimuth_track.values[order[1]] - path[RATE // 2 :: RATE] + 180) % 360 - 180
    assert abs(miss).max() < 7 and np.ptp(result.azimuth_track.values[order[0]]) == 0


def test_dereverberation_brings_a_source_nearer_its_early_sound():
    random = np.random.default_rng(0)
    responses = random.normal(size=(1, 5, 4000)) * np.exp(-np.arange(4000) / 800)
    wet = scenes.convolve(voices(1, 8), RATE, responses).recording
    early = np.convolve(voices(1, 8)[0], responses[0, 0, :400])[: 8 * RATE]
    dry = refine.dereverberate(wet)
    assert metrics.si_sdr(dry[0], early) > metrics.si_sdr(wet[0], early) + 3
    result = xsep.separate(wet.where(wet.mic != 2, 0), sources=1, dereverberate=True)
    assert metrics.si_sdr(result.sources[0], early) > metrics.si_sdr(wet[0], early) + 2
    np.testing.assert_allclose(result.sources[0] + result.residual, wet[0], atol=1e-6)


def test_the_real_meeting_room(data):
    scene = rooms.meeting_room(data, 3, 4.0)
    result = xsep.separate(scene.recording)
    np.testing.assert_allclose(result.azimuth, scene.azimuth, atol=5)
    assert gains(result, scene).min() > 8


def test_real_speech_and_music_in_a_room(data):
    signals = [corpus.clip(name, 16000, 8, data) for name in ("male_3436", "jazz")]
    scene = scenes.render(signals, 16000, "ambix", [-45, 45], rt60=0.3)
    result = xsep.separate(scene.recording)
    np.testing.assert_allclose(result.azimuth, [-45, 45], atol=5)
    assert gains(result, scene).min() > 5


@pytest.mark.parametrize("name", ["folk_fuma.ogg", "soundscape_fuma.ogg"])
def test_the_live_recordings_give_distinct_sources(data, name):
    recording = xsep.open_audio(data / "recordings" / name, "fuma").sel(time=slice(0, 12))
    sources = xsep.separate(recording).sources.values
    assert 2 <= len(sources) <= 6
    assert abs(np.corrcoef(sources) - np.eye(len(sources))).max() < 0.5


def test_a_located_of_azimuths_alone_serves():
    scene = scenes.render(voices(2), RATE, "ambix", [-50, 60])
    located = xr.Dataset({"azimuth": ("source", [60.0, -50.0])})
    result = refine.pipeline().replace("located", lambda _: located).run(scene.recording)
    assert metrics.si_sdr(result.sources.values, scene.images.values[::-1, 0]).min() > 15


@pytest.mark.parametrize("geometry", [CIRCLE, None])
def test_the_fitted_filters_are_linear_and_show_what_leaks(geometry):
    scene = scenes.render(voices(2), RATE, CIRCLE, [-70, 40], rt60=0.2)
    unequal = np.float32([1, 0.8, 1.2, 1, 0.9, 1.1])[:, None]
    result = xsep.separate(xsep.from_numpy(scene.recording.values * unequal, RATE, None, geometry))
    parts = refine.refilter(result, scene.images * unequal)
    np.testing.assert_allclose(parts.sum("image"), result.sources, atol=2e-4)
    levels = np.sort(parts.std("time").transpose("image", "source"), axis=1)
    assert (levels[:, 0] < levels[:, 1] / 4).all()
    with pytest.raises(xsep.XsepError, match="give it the recording's"):
        refine.refilter(result, scene.images[:, :3])


def test_a_source_that_enters_in_the_last_second_of_a_block_is_modelled_there():
    scene = scenes.render(voices(2, 8), RATE, "ambix", [-50, 60])
    result = xsep.separate(scene.recording, azimuths=[-50, 60])
    located = result[["azimuth_track", "present", "rival_track"]]
    located["present"] = located.present & ((located.block >= 7) | (located.source == 1))
    assert refine.filter_by_direction(result.spectrum, located).share[1].max() > 0.9


def test_tracks_of_your_own_need_no_rivals():
    scene = scenes.render(voices(2, 4), RATE, "ambix", [-50, 60])
    result = xsep.separate(scene.recording, azimuths=[-50, 60])
    model = refine.filter_by_direction(result.spectrum, result[["azimuth_track", "present"]])
    assert (model.share.max(["frequency", "frame"]) > 0.9).all()


def test_loud_steady_noise_at_a_pair_is_not_learned_as_part_of_the_talker():
    pair = [(0, 0.07), (0, -0.07)]
    scene = scenes.render(voices(1, 5), RATE, pair, [30], rt60=0.2, snr=0)
    found = xsep.separate(scene.recording, azimuths=[30]).sources.values
    gain = metrics.improvement(found, scene.images.values[:, 0], scene.recording.values[0])
    assert gain.item() > 6
