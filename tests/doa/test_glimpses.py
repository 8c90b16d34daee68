import dask.array as da
import numpy as np
import pytest

import xsep
from xsep import refine
from xsep.doa.onset_spectra import glimpse


@pytest.mark.parametrize(("seconds", "rate"), [(3600, 16000), (10800, 16000), (7000, 44100)])
def test_glimpses_of_hours_are_cut_where_the_votes_are(seconds, rate):
    silence = da.zeros((4, seconds * rate), chunks=(4, 60 * rate), dtype="f4")
    survey = refine.survey_directions(xsep.from_numpy(silence, rate, layout="ambix"))
    assert len(survey.glimpses.chunks[-1]) == pytest.approx(len(survey.votes.chunks[-1]), rel=0.01)
    assert survey.sizes["glimpse"] < 3000


def test_hours_of_a_loud_source_leave_glimpses_of_a_soft_one():
    rate = 8000
    minute = np.random.default_rng(0).normal(0, 1e-4, (2, 60, rate)).astype("f4")
    minute[0, :, 2000:2800] *= 1000  # each second, a broad burst on the left
    minute[1, :, 6000:6800] += 0.01 * np.sin(np.arange(800))  # and a soft beep on the right
    hours = da.tile(da.from_array(minute.reshape(2, -1)), 180)
    found = glimpse(xsep.from_numpy(hours, rate, layout="array")).glimpses[..., :40]
    left, right = (abs(found.values) ** 2).sum(axis=1)
    assert 0.1 < (right > left).mean() < 0.9
