import numpy as np
import pytest

import xsep
from xsep import scenes

RATE = 8000


def result_of(*turns):
    """A source for each (pitch, start, stop), in twelve seconds."""
    seconds = np.arange(12 * RATE) / RATE
    sources = [
        np.sin(2 * np.pi * pitch * seconds) * ((seconds >= start) & (seconds < stop))
        for pitch, start, stop in turns
    ]
    result = xsep.from_numpy(sources, RATE).rename(mic="source").to_dataset(name="sources")
    return result.assign_coords(source=1 + np.arange(len(turns)))


def bands(samples, rate):
    assert samples.ndim == 1 and rate == RATE and np.mean(samples == 0) < 0.1
    hertz = np.fft.rfftfreq(len(samples), 1 / rate)
    return np.histogram(hertz, np.arange(75, 400, 50), weights=abs(np.fft.rfft(samples)) ** 2)[0]


@pytest.mark.parametrize("lazy", [False, True])
def test_one_voice_in_two_sources_is_merged(lazy):
    result = result_of((100, 0, 3), (200, 3, 6), (105, 6, 9), (300, 9, 12))
    result = result.chunk(time=RATE) if lazy else result
    merge = xsep.same_voices(result, bands, least=0.8)
    assert merge == [[1, 3]]
    assert xsep.edit(result, merge=merge).sizes["source"] == 3


def test_like_voices_that_sound_at_once_stay_apart():
    assert xsep.same_voices(result_of((100, 0, 6), (105, 3, 9)), bands, least=-1) == []


def test_a_third_does_not_chain_two_that_sound_at_once():
    result = result_of((100, 0, 4), (105, 0, 4), (100, 6, 12))
    assert xsep.same_voices(result, bands, least=0.8) in ([[1, 3]], [[2, 3]])


def test_a_silent_or_brief_source_is_not_embedded():
    result = result_of((100, 0, 6), (100, 7, 7.5), (100, 0, 0))
    assert xsep.same_voices(result, bands, least=0) == []
    assert xsep.edit(result, merge=[]).sizes["source"] == 3


@pytest.mark.filterwarnings("ignore:sources 1 and 2 may be one")
def test_a_separation_is_taken_as_it_comes():
    voice = scenes.voice(8, RATE)
    halves = [voice * (np.arange(len(voice)) // (4 * RATE) == n) for n in (0, 1)]
    result = xsep.separate(
        scenes.render(halves, RATE, "ambix", [-60, 50]).recording, azimuths=[-60, 50]
    )
    assert xsep.same_voices(result, lambda sound, _: [1, sound.std()], least=0.9) == [[1, 2]]


@pytest.mark.parametrize(
    "embedding",
    [lambda s, _: s[: len(s) // 2], lambda *_: [np.nan], lambda *_: [0], lambda *_: "a"],
)
def test_a_broken_embedding_is_refused(embedding):
    with pytest.raises(xsep.XsepError, match="vector of one length"):
        xsep.same_voices(result_of((100, 0, 3), (200, 4, 9)), embedding, least=0.5)


def test_a_threshold_that_is_no_cosine_is_refused():
    with pytest.raises(xsep.XsepError, match="cosine"):
        xsep.same_voices(result_of((100, 0, 3)), bands, least=80)
