import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xsep import XsepError, metrics

A, B, C = np.linalg.qr(np.random.default_rng(0).normal(size=(4000, 3)))[0].T


@given(st.floats(-40, 60), st.sampled_from([-3, 1e-4, 1e4]))
def test_si_sdr_is_the_ratio_to_what_is_orthogonal_at_any_scale(decibels, scale):
    estimate = scale * (A + B * 10 ** (-decibels / 20))
    assert metrics.si_sdr(estimate, A) == pytest.approx(decibels, abs=1e-3)


def test_estimates_are_matched_and_a_missing_one_scores_nothing():
    estimates, references = [B + 0.1 * A, C], [A, B]
    assert metrics.match([C, *estimates[:1], A], references).tolist() == [2, 1]
    np.testing.assert_allclose(metrics.improvement(estimates[:1], references, A + B), [0, 20])


def test_muting_scores_far_below_the_mixture():
    assert metrics.improvement([0 * A], [A], A + B)[0] < -100


def test_bss_eval_tells_interference_from_artefacts():
    scores = metrics.bss_eval([B + 0.01 * A + 0.1 * C, A + 0.1 * B], [A, B], taps=1)
    np.testing.assert_allclose(scores.sir, [20, 40], atol=0.1)
    assert scores.sar[0] > 60 and scores.sar[1] == pytest.approx(20, abs=0.1)


def test_unequal_lengths_are_named():
    with pytest.raises(XsepError, match="one length"):
        metrics.si_sdr(A[:-1], A)
