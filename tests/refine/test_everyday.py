"""People who walk, sit close, change seats, or talk in a crowd."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xsep
from tests.builders import everyday, rooms
from xsep import metrics, refine, scenes
from xsep.doa.histogram import direction_votes
from xsep.doa.peaks import peaks
from xsep.doa.tdoa import signature_votes
from xsep.doa.tracking import Track
from xsep.doa.trajectories import find_walks
from xsep.refine.diarization.doubts import Doubts
from xsep.scenes import corpus

RATE = 8000
CIRCLE = rooms.RECEIVERS["circle"]


@cache
def voices(count, seconds):
    return np.stack([scenes.voice(seconds, RATE, pitch=100 + 45 * i, seed=i) for i in range(count)])


def gains(result, scene):
    return metrics.improvement(result.sources, scene.images[:, 0], scene.recording[0])


@pytest.mark.parametrize(("start", "least"), [(50, 10), (-80, 7)])
def test_a_walker_stays_one_source_even_past_another(start, least):
    path = np.array([start, start + 160])
    scene = scenes.render(voices(2, 16), RATE, "ambix", [0, path], rt60=0.25, snr=30)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 2 and gains(result, scene).mean() > least
    still, walker = sorted(result.azimuth_track.values, key=np.ptp)
    miss = (walker - start - 10 * (np.arange(16) + 0.5) + 180) % 360 - 180
    assert abs(miss).mean() < 8 and np.ptp(still) == 0


def test_two_who_sit_close_are_two():
    place = {"rt60": 0.3, "distance": np.array([1.0, 1.8]), "snr": 30}
    scene = scenes.render(voices(2, 12), RATE, CIRCLE, [20, 32], **place)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 2 and gains(result, scene).mean() > 10


def test_two_at_one_azimuth_and_different_heights_are_two():
    scene = scenes.render(voices(2, 10), RATE, "ambix", [30, 30], elevations=[-10, 45], snr=30)
    result = xsep.separate(scene.recording)
    np.testing.assert_allclose(np.sort(result.elevation), [-10, 45], atol=6)
    assert gains(result, scene).min() > 10


def test_who_changes_seat_in_silence_stays_in_one_file_or_is_reported():
    mover, other = voices(3, 40)[::2]
    seconds = np.arange(len(mover)) / RATE
    signals = [mover * (seconds < 16), mover * (seconds > 22), other]
    scene = scenes.render(signals, RATE, CIRCLE, [-90, 150, 20], rt60=0.25, snr=30)
    wary = refine.pipeline().until("located").set("located", joined=1).run(scene.recording)
    assert wary.same_as.values.tolist() == [0, 0, 1] and wary.certainty.values.argmax() == 1
    (sentence,) = Doubts(*(wary[name].values for name in Doubts._fields)).sentences()
    assert sentence.endswith("xsep edit DIR --merge 1,3")
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 2
    images = scene.images.values[:, 0]
    truth = np.stack([images[0] + images[1], images[2]])
    assert metrics.improvement(result.sources.values, truth, scene.recording.values[0]).min() > 10
    track = max(result.azimuth_track.values, key=np.ptp)
    np.testing.assert_allclose(track[[5, 35]], [-90, 150], atol=5)


def test_another_voice_in_a_new_seat_is_a_new_source():
    low, high = voices(3, 40)[::2]
    seconds = np.arange(len(low)) / RATE
    signals = [low * (seconds < 16), high * (seconds > 22)]
    scene = scenes.render(signals, RATE, CIRCLE, [-90, 150], rt60=0.25, snr=30)
    np.testing.assert_allclose(xsep.separate(scene.recording).azimuth, [-90, 150], atol=5)


@pytest.mark.parametrize("geometry", [CIRCLE, None])
def test_turns_name_and_order_the_sources_and_silence_them_elsewhere(geometry):
    spans = {"Bo": (0, 6), "Al": (4, 10), "Cy": (8, 14)}
    seconds = np.arange(14 * RATE) / RATE
    signals = voices(3, 14) * [(seconds >= a) & (seconds < b) for a, b in spans.values()]
    scene = scenes.render(signals, RATE, CIRCLE, [100, -20, -130], rt60=0.25, snr=30)
    start, stop = np.array([*spans.values()], float).T
    turns = xr.Dataset({"speaker": ("turn", [*spans]), "start": ("turn", start)})
    recording = xsep.from_numpy(scene.recording.values, RATE, geometry=geometry)
    result = xsep.separate(recording, turns=turns.assign(stop=("turn", stop)))
    assert result.source_name.values.tolist() == [*spans]
    for source, image in zip(result.sources.values, scene.images.values[:, 0], strict=True):
        assert metrics.si_sdr([source], [image])[0] > 12
    assert not result.sources[0].sel(time=slice(7, None)).any()
    rough = turns.assign(start=("turn", start + 0.6), stop=("turn", stop - 0.7))
    scores = [
        metrics.si_sdr(each.sources.values, scene.images.values[:, 0]).mean()
        for each in (result, xsep.separate(recording, turns=rough))
    ]
    assert scores[1] > scores[0] - 2


@pytest.mark.parametrize(
    ("votes", "steered", "geometry"),
    [(direction_votes, True, CIRCLE), (signature_votes, False, None)],
)
def test_a_survey_of_votes_alone_still_serves(votes, steered, geometry):
    scene = scenes.render(voices(2, 6), RATE, CIRCLE, [-70, 40], rt60=0.2, snr=30)
    recording = xsep.from_numpy(scene.recording.values, RATE, geometry=geometry)
    result = refine.pipeline(steered=steered).replace("survey", votes).run(recording)
    assert result.sizes["source"] == 2 and gains(result, scene).min() > 8


@pytest.mark.parametrize(
    ("name", "receiver", "least"),
    [
        pytest.param(
            *("soft", "circle", 12),
            marks=pytest.mark.xfail(reason="the soft source is warned of, not found", strict=True),
        ),
        ("crowd", "circle", 9),
        ("table", "", 13),
        ("office", "", 10),
        ("reseated", "circle", 18),
    ],
)
def test_real_talkers(data, name, receiver, least):
    scene = everyday.build(name, receiver, everyday.TUNING, data)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == scene.sizes["source"]
    assert gains(result, scene).mean() > least


def test_the_count_that_a_warning_suggests_brings_a_soft_source_out(data):
    scene = everyday.build("soft", "circle", everyday.TUNING, data)
    with pytest.warns(xsep.XsepWarning, match="one more source.*--sources 3"):
        xsep.separate(scene.recording)
    assert gains(xsep.separate(scene.recording, sources=3), scene).min() > 12


def test_the_grid_with_two_talkers_at_one_azimuth(data):
    path = data / "faults" / "grid16.wav"
    recording = xsep.open_audio(path, geometry=path.with_suffix(".xml"))
    assert xsep.separate(recording).sizes["source"] == 2


def test_neighbours_who_take_turns_are_no_slow_mover():
    votes = np.zeros((180, 10))
    votes[40, :4] = votes[52, 6:] = 10
    assert sorted((round(p.position), p.slope) for p in peaks(votes)[:2]) == [(40, 0), (52, 0)]


def test_one_stray_peak_does_not_set_a_seated_talker_walking():
    track = Track(6)
    for time, azimuth, strength in [(5, 0, 30), (10, 1, 25), (15, 0, 30), (20, -14, 1.5)]:
        track.add(time, azimuth, 0, strength)
    assert np.ptp(track.path(30)) == 0


@given(st.integers(0, 1000))
def test_votes_from_all_round_hold_no_walk(seed):
    votes = np.random.default_rng(seed).exponential(size=(180, 20)) ** 4
    assert find_walks(votes)[0] == []


@pytest.mark.parametrize("repeats", [2, 5])
def test_an_overlap_that_comes_round_again_is_no_third_source(data, repeats):
    signals = [corpus.clip(name, 16000, 23, data) for name in ("female_198", "male_3436")]
    once = scenes.render(signals, 16000, "ambix", [30, -60], rt60=0.3, snr=30).recording
    looped = xsep.from_numpy(np.tile(once.values, repeats), 16000, "ambix")
    np.testing.assert_allclose(
        refine.pipeline().until("located").run(looped).azimuth, [-60, 30], 0, 2
    )


def test_sources_stay_while_a_microphone_is_off():
    scene = scenes.render(voices(3, 40), RATE, CIRCLE, [-100, 20, 170], rt60=0.2, snr=30)
    samples = scene.recording.values.copy()
    samples[3, 20 * RATE :] = 0
    late = np.s_[..., 22 * RATE :]
    found = xsep.separate(xsep.from_numpy(samples, RATE)).sources.values
    gained = metrics.improvement(found[late], scene.images.values[:, 0][late], samples[0][late])
    assert len(found) == 3 and gained.min() > 8


def test_two_places_at_one_point_are_one_talker(data):
    assert xsep.separate(everyday.build("table", "", 10, data).recording).sizes["source"] == 3


@pytest.mark.parametrize(("rt60", "seed"), [(0.65, 1603), (0.8, 1623)])
def test_a_lone_talker_is_not_counted_again_for_the_room(data, rt60, seed):
    recording = rooms.build(rooms.Case("line", 1, rt60, False, seed), data).recording
    assert xsep.separate(recording).sizes["source"] == 1
