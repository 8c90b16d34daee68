import dask.array as da
import pytest

import xsep
from xsep import refine


@pytest.mark.parametrize(("seconds", "rate"), [(3600, 16000), (10800, 16000), (7000, 44100)])
def test_glimpses_of_hours_are_cut_where_the_votes_are(seconds, rate):
    silence = da.zeros((4, seconds * rate), chunks=(4, 60 * rate), dtype="f4")
    survey = refine.survey_directions(xsep.from_numpy(silence, rate, layout="ambix"))
    assert len(survey.glimpses.chunks[-1]) == pytest.approx(len(survey.votes.chunks[-1]), rel=0.01)
    assert survey.sizes["glimpse"] < 3000
