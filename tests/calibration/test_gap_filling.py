from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xsep
from tests.builders import faults
from tests.builders.drawing import examples
from xsep import metrics, scenes
from xsep.calibration.microphones import gap_filling

RATE, SECONDS = 8000, 8


@cache
def heard():
    """Two voices at three microphones, so that any two foretell the third."""
    voices = [scenes.voice(SECONDS, RATE, pitch=120 + 80 * i, seed=i) for i in range(2)]
    mics = [(0, 0), (0.4, 0.1), (-0.1, 0.5)]
    return scenes.render(voices, RATE, mics, [-100, 40], snr=50).recording.values


def recorders(samples):
    recording = xsep.from_numpy(samples, RATE, "array")
    return recording.assign_coords(clock_offset=("mic", np.zeros(len(samples))))


def bridge(recording):
    return gap_filling.bridge(recording, gap_filling.cross_spectra(recording))


@examples(8)
@given(st.integers(RATE // 2, RATE), st.integers(RATE // 2, RATE), st.sampled_from([1e-6, 1, 1e4]))
def test_what_a_recorder_missed_is_predicted_and_the_rest_is_untouched(late, early, level):
    true, running = level * heard(), np.ones(heard().shape, bool)
    running[1, :late] = running[2, -early:] = False
    bridged = bridge(recorders(true * running)).values
    np.testing.assert_array_equal(bridged[running], true[running])
    assert metrics.si_sdr(bridged[~running], true[~running]) > 8


def test_a_stand_in_lasts_through_blocks_in_which_its_recorder_never_runs():
    true = np.tile(heard(), 4)
    samples = true.copy()
    samples[2, 8 * RATE :] = 0
    last = slice(-8 * RATE, None)
    assert metrics.si_sdr(bridge(recorders(samples))[2, last], true[2, last]) > 8


def test_with_too_little_to_learn_from_nothing_is_made_up():
    samples = heard().copy()
    samples[1, RATE:] = samples[2] = 0
    np.testing.assert_array_equal(bridge(recorders(samples)), samples)


@pytest.mark.parametrize("chunks", [-1, 7001])
def test_images_are_silent_while_their_recorder_is(chunks):
    samples = heard().copy()
    samples[2, :RATE] = 0
    recording = recorders(samples) if chunks < 0 else recorders(samples).chunk(time=chunks)
    result = xsep.separate(recording, sources=2, images=True)
    assert result.mended[2, :RATE].values.any() and result.images[:, 2, RATE:].values.any()
    assert not result.images[:, 2, :RATE].values.any()


def test_recorders_that_start_apart_separate_like_those_in_step(data):
    # Before the others start, there is one microphone, and nothing to separate with.
    runs = [
        faults.command(name, "table", data / "faults", since=0.5)
        for name in ("controls/in_step", "late_start")
    ]
    (*_, in_step), (code, said, (sources,), late) = runs
    assert (code, said, len(sources)) == (0, "", 2) and late.mean() > in_step.mean() - 0.5
    assert faults.command("late_start", "table", data / "faults")[-1].mean() > 17
