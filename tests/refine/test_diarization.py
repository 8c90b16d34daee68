"""Who is who: heads that turn, people who speak once, a recorder that moves, and the doubts."""

from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import xsep
from tests.builders import conversations
from tests.builders.conversations import MEETING
from xsep import metrics, refine, scenes
from xsep.refine.diarization import linking
from xsep.refine.diarization.doubts import Doubts
from xsep.refine.diarization.evidence import Clusters
from xsep.refine.diarization.people import Company, Stay, doubts_of
from xsep.refine.diarization.places import Thresholds

RATE = 8000


@cache
def talk(people, seconds, **settings):
    voices = [scenes.voice(9, RATE, pitch=90 + 28 * n, seed=n) for n in range(people)]
    settings = MEETING | {"rt60": 0.25, "people": people, "seconds": seconds} | settings
    return scenes.conversation(voices, RATE, seed=3, **settings)


def gains(result, scene):
    truth, mixture = scene.images.values[:, 0], scene.recording.values[0]
    return metrics.improvement(result.sources.values, truth, mixture)


def test_people_who_turn_their_heads_are_one_source_each():
    scene = talk(3, 24, looking=1)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 3 and gains(result, scene).min() > 15
    assert result.cluster_place.values.astype(bool).sum() > 3, "no head made two clusters"


def test_people_who_speak_once_each_are_kept_apart():
    scene = talk(6, 20, once=True, overlap=-1, looking=0)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 6 and gains(result, scene).min() > 22


@pytest.mark.parametrize("turned", [45.0, -100.0])
def test_people_are_followed_across_a_move_of_the_recorder(turned):
    scene = talk(3, 30, turned=turned, looking=0)
    with pytest.warns(xsep.XsepWarning, match="recorder seems to have moved at about 1[456] s"):
        result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 3 and gains(result, scene).min() > 15


def test_people_are_kept_apart_while_the_recorder_swings():
    scene = talk(3, 30, receiver="ambix", swing=100.0, looking=0)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 3 and gains(result, scene).mean() > 10


def test_one_voice_in_two_places_at_once_is_two_sources():
    voice = scenes.voice(8, RATE)
    scene = scenes.render([voice, np.roll(voice, 3 * RATE + 700)], RATE, "ambix", [-60, 70], snr=30)
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 2 and not result.same_as.any()


def test_a_move_shows_only_where_every_cluster_gives_way():
    turns = np.kron(np.eye(4), np.ones(10)) + 1e-6
    moved = turns[:, np.r_[0:20, 0:20, 20:40, 20:40]]
    assert linking.likely_moves(moved, np.ones(4)) == [39]
    assert not linking.likely_moves(np.tile(turns, 2), np.ones(4))


def test_the_sparse_glimpses_of_a_long_recording_do_not_each_pass_for_a_turn():
    with mock.patch.object(Clusters, "heard", autospec=True, side_effect=Clusters.heard) as heard:
        refine.pipeline().until("located").run(talk(3, 24, looking=1).recording)
    clusters, members = heard.call_args.args
    count = len(clusters.seconds)
    minutes, hours = (
        replace(clusters, seconds=np.linspace(0, step * count, count)).heard(members)
        for step in (0.2, 3.0)
    )
    np.testing.assert_allclose(hours, minutes, atol=1e-6)


def test_a_place_that_may_hold_two_is_said_to():
    two = np.zeros(2), np.array([0.7, 1.0]), np.array([0.3, 0.0])
    (said,) = Doubts(*two, *np.array([np.nan, 0, np.nan])).sentences()
    assert "source 1 may hold two sounds" in said and "--sources 3" in said


@pytest.mark.xfail(reason="the chance of two sources falls short of a doubt", strict=True)
def test_two_who_are_taken_for_one_are_warned_of(data):
    scene = conversations.build("pair", 2004, data)
    with pytest.warns(xsep.XsepWarning, match="source 1 may hold two sounds"):
        assert xsep.separate(scene.recording).confidence.max() < 0.8


def test_a_count_divides_two_who_were_taken_for_one(data):
    scene = conversations.build("pair", 2004, data)
    assert gains(xsep.separate(scene.recording, sources=2), scene).min() > 4


@pytest.mark.parametrize("seconds", [1, 1.5, 2])
@pytest.mark.parametrize("azimuths", [[30], [30, -60]])
def test_a_clip_too_short_for_clusters_is_counted_by_its_votes(seconds, azimuths):
    voices = [scenes.voice(seconds, RATE, pitch=120 + 90 * n, seed=n) for n in range(len(azimuths))]
    result = xsep.separate(scenes.render(voices, RATE, "ambix", azimuths, snr=30).recording)
    np.testing.assert_allclose(result.azimuth, sorted(azimuths), atol=3)


def test_activity_follows_the_turns_and_earns_its_place():
    scene = talk(3, 24, looking=1)
    pipeline = refine.pipeline()
    result, idle = (p.run(scene.recording) for p in (pipeline, pipeline.set("model", active=0)))
    assert result.activity.mean() < 0.6 < idle.activity.mean()
    assert gains(result, scene).mean() > gains(idle, scene).mean() + 1


def test_asking_for_too_many_costs_the_real_ones_nothing():
    scene = talk(3, 24, looking=0)
    with pytest.warns(xsep.XsepWarning, match="of the 5 sources asked for could not be told"):
        result = xsep.separate(scene.recording, sources=5)
    assert gains(result, scene).mean() > gains(xsep.separate(scene.recording), scene).mean() - 0.3
    assert (result.confidence > 0.5).sum() == 3


@pytest.mark.parametrize("walking", [0, 1])
def test_a_walker_is_followed_past_a_pair_with_no_geometry(walking):
    scene = talk(**conversations.PAIR | {"walking": walking, "rt60": 0.25})
    result = xsep.separate(scene.recording)
    assert result.sizes["source"] == 2 and gains(result, scene).min() > 6
    if not walking:
        assert result.delay_track.isnull().all()
        return
    still, walker = np.sort(np.ptp(result.delay_track.values, axis=1))
    assert still < 5e-5 and walker > 2e-4
    lazy = xsep.separate(scene.recording.chunk(time=RATE), sources=2)
    np.testing.assert_allclose(lazy.sources, result.sources, atol=1e-6)


def test_people_who_take_turns_at_a_pair_are_no_walker():
    scene = talk(3, 24, receiver="pair", known=False, looking=1)
    assert xsep.separate(scene.recording).delay_track.isnull().all()


def test_one_who_says_a_single_thing_between_close_neighbours_is_found(data):
    recording = conversations.remarks(1722, data).recording
    pipeline = xsep.pipeline_for(recording).until("located")
    assert pipeline.run(recording).sizes["source"] == 5
    assert pipeline.set("located", unexplained=1).run(recording).sizes["source"] == 4


def test_a_join_that_is_only_likely_is_warned_of():
    def doubts(odds):
        stays = [Stay(None, np.ones(4), np.ones(4, bool), 0.5) for _ in range(2)]
        return doubts_of(Company(stays, np.full((2, 2), odds)), [[0, 1]], Thresholds())

    assert doubts(1.5)["mixed"] > 0.1 and doubts(4.0)["mixed"] == 0


def test_turns_of_another_recording_are_doubted():
    scene = talk(3, 24, looking=0)
    right = scene[["speaker", "start", "stop"]]
    assert not xsep.separate(scene.recording, turns=right).warnings
    starts = np.arange(0.0, 24, 2)
    wrong = {"speaker": [*"ABC"] * 4, "start": starts, "stop": starts + 2}
    turns = xr.Dataset({name: ("turn", each) for name, each in wrong.items()})
    with pytest.warns(xsep.XsepWarning, match="turns do not fit the sound"):
        assert xsep.separate(scene.recording, turns=turns).confidence.max() <= 0.2


def test_every_decision_has_its_score_and_its_fate_and_follows_its_threshold():
    recording, pipeline = talk(3, 24, looking=1).recording, refine.pipeline().until("located")
    located = pipeline.run(recording)
    assert ((located.a_source > 0.5) == (located.place_source > 0)).all()
    dropped = located.proposal_cluster == 0
    assert ((located.proposal_focus < 0.06) == (dropped & located.proposal_focus.notnull())).all()
    assert pipeline.set("located", linked=1, joined=1, heard=0).run(recording).sizes["source"] > 3
    assert pipeline.set("located", heard=1).run(recording).sizes["source"] == 0
    with pytest.raises(xsep.XsepError, match="no threshold 'join'; choose from"):
        pipeline.set("located", join=0.5).run(recording)


@given(arrays(float, (6, 6), elements=st.floats(-9, 9)), st.floats(-3, 3), st.integers(0, 6))
def test_linking_puts_each_item_in_one_group_and_leaves_none_worth_joining(odds, least, fixed):
    odds, weights = odds + odds.T, np.arange(1.0, 7)
    members = linking.linked(odds, weights, least, fixed)
    assert (members.sum(axis=0) == 1).all()
    assert (members[:fixed, :fixed] == np.eye(fixed)).all()
    assert (np.triu(linking.between(odds, members, weights) - least, 1)[:, fixed:] <= 0).all()


@pytest.mark.parametrize(
    ("name", "count"), [("introductions", 6), ("looks_about", 1), ("turns_turned", 2)]
)
def test_real_talkers(data, name, count):
    folder = data / "mishaps"
    about = {"layout": "array"} if count == 1 else {"geometry": folder / "square.csv"}
    result = xsep.separate(xsep.open_audio(folder / f"{name}.flac", **about))
    assert result.sizes["source"] == count
