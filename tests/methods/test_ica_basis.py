from functools import partial
from itertools import islice

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.stats
import soxr
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import xsep
from xsep import XsepError, XsepWarning
from xsep.methods.ica_basis import learn, perceptron, pipeline
from xsep.methods.ica_basis.bases import BASES, ica_filters, unmixing_likelihood
from xsep.methods.ica_basis.density import fit_density
from xsep.methods.ica_basis.inference import climb, likelihood
from xsep.metrics import si_sdr
from xsep.metrics.ica_basis import snr_sum, wiener_oracle
from xsep.scenes import melody, pink_noise, voice

RATE = 8000
SOUNDS = {"voice": voice, "melody": melody, "noise": pink_noise}
both_forms = pytest.mark.parametrize("refine", [False, True])
seeds = st.integers(0, 2**16)


def sounds(names, duration=2, rate=RATE):
    return np.stack([SOUNDS[name](duration, rate, seed=7) for name in names])


def gains(result, truth):
    return si_sdr(result.sources, truth) - si_sdr(truth.sum(axis=0), truth)


def run(models, samples, rate=RATE, **settings):
    return pipeline(models=list(models), **settings).run(xsep.from_numpy(samples, rate))


@pytest.fixture(scope="module")
def models():
    return {
        name: learn(xsep.from_numpy(make(8, RATE), RATE), duration=0.004, name=name)
        for name, make in SOUNDS.items()
    }


@pytest.fixture(scope="module")
def pair(models):
    return [models["voice"], models["melody"]]


def problem(seed, count, length, dtype):
    random = np.random.default_rng(seed)
    shapes = (count, length), (count, 6, 6)
    return *(random.normal(size=s).astype(dtype) for s in shapes), random.uniform(
        0.3, 2, (count, 6)
    )


def slow_likelihood(sources, filters, exponent):
    """Eq. 8, window by window, with scipy's density."""
    total = 0.0
    for source, own, q in zip(sources, filters, exponent, strict=True):
        density = scipy.stats.gennorm(q, scale=1 / scipy.stats.gennorm.std(q))
        outputs = [own @ source[t : t + 6] for t in range(len(source) - 5)]
        total += (density.logpdf(outputs) - density.logpdf(0)).sum()
    return total


@given(seeds, st.sampled_from([6, 40, 1029, 1030]))
def test_the_likelihood_is_the_papers(seed, length):
    arrays = problem(seed, 2, length, float)
    assert likelihood(*arrays, 1e-12)[0] == pytest.approx(slow_likelihood(*arrays))


def assert_gradient(function, point, seed):
    nudge = 1e-6 * np.random.default_rng(seed + 1).normal(size=point.shape)
    change = (function(point + nudge)[0] - function(point - nudge)[0]) / 2
    assert np.vdot(function(point)[1], nudge) == pytest.approx(change, rel=1e-4, abs=1e-10)


@given(seeds, st.sampled_from([6, 40, 1029, 2500]))
def test_gradients_match_finite_differences(seed, length):
    sources, filters, exponent = problem(seed, 6, length, float)
    assert_gradient(lambda x: likelihood(x, filters, exponent, 0.3), sources, seed)
    assert_gradient(lambda w: unmixing_likelihood(w, sources, exponent[0]), filters[0], seed)


@given(seeds, st.integers(2, 4), st.integers(1, 1500))
@example(1, 2, 2)  # these two converge, and leave only rounding errors to climb
@example(4, 2, 20)
def test_every_iteration_keeps_the_constraint_and_gains_likelihood(seed, count, length):
    sources, filters, exponent = problem(seed, count, length, np.float32)
    steps = list(islice(climb(sources[0], filters, exponent, 0.3), 25))
    for estimates, _ in steps:
        np.testing.assert_allclose(estimates.sum(axis=0), sources[0], atol=1e-4)
    assert len(steps) > 2
    assert (np.diff([value for _, value in steps]) > 0).all()


@pytest.mark.parametrize("exponent", [0.4, 1.0, 1.8])
def test_a_density_is_recovered(exponent):
    drawn = scipy.stats.gennorm.rvs(exponent, size=(1, 200_000), random_state=0)
    expected = [[scipy.stats.gennorm.std(exponent)], [exponent]]
    np.testing.assert_allclose(fit_density(drawn), expected, rtol=0.05)


@settings(max_examples=4)
@given(seeds)
def test_a_planted_basis_is_recovered(seed):
    random = np.random.default_rng(seed)
    planted = random.normal(size=(12, 12))
    coefficients = scipy.stats.gennorm.rvs(0.7, size=(12, 8000), random_state=random)
    match = ica_filters((planted @ coefficients).astype(np.float32)) @ planted
    match = abs(match) / np.linalg.norm(match, axis=1, keepdims=True)
    assert sorted(match.argmax(axis=1)) == list(range(12))
    assert match.max(axis=1).min() > 0.99


@pytest.mark.parametrize("taps", [4, 31, 64])
@pytest.mark.parametrize("basis", ["pca", "dct", "gabor"])
def test_every_basis_is_complete(basis, taps):
    filters = BASES[basis](np.random.default_rng(0).normal(size=(taps, 500)))
    assert filters.shape == (taps, taps)
    assert np.linalg.matrix_rank(filters) == taps


@pytest.mark.parametrize(("refine", "least"), [(False, 2), (True, 9)])
def test_sources_come_apart_in_the_order_of_their_models(models, refine, least):
    for names in (["voice", "melody"], ["noise", "melody", "voice"]):
        truth = sounds(names)
        result = run([models[name] for name in names], truth.sum(axis=0), refine=refine)
        assert list(result.model.values) == names
        assert gains(result, truth).mean() > least
        assert gains(result, truth).min() > 1
        assert abs(result.residual).max() < 1e-4


@given(seeds, st.integers(2, 4))
def test_the_networks_gradient_matches_finite_differences(seed, classes):
    random = np.random.default_rng(seed)
    layers = [random.normal(size=shape) / 2 for shape in ((5, 6), (6, 4), (4, classes * 3))]
    wanted = random.dirichlet(np.ones(classes), (7, 3)).swapaxes(1, 2)
    batch = inputs, _, weight = random.normal(size=(7, 5)), wanted, random.random((7, 1, 3))

    def loss(layer, depth):
        changed = [*layers[:depth], layer, *layers[depth + 1 :]]
        shares = perceptron.softmax(perceptron.forward(changed, inputs)[-1].reshape(wanted.shape))
        return -(weight * wanted * np.log(shares)).sum(), perceptron.gradients(changed, batch)[
            depth
        ]

    for depth, layer in enumerate(layers):
        assert_gradient(partial(loss, depth=depth), layer, seed)


def test_each_voter_separates_on_its_own(pair):
    truth = sounds(["voice", "melody"])
    result = run(pair, truth.sum(axis=0))
    assert not result.repeats[0].any()  # a synthetic melody does repeat its notes
    for voter in ("literal", "transposed", "network"):
        assert (si_sdr(result[f"{voter}_estimates"] + result.repeats, truth) > 6).all(), voter


@pytest.mark.parametrize("rate", [6000, 8000, 22050])
def test_a_replayed_example_is_subtracted_whatever_its_level_and_tone(models, rate):
    """Two noises of one colour, which no mask could tell apart."""
    replayed = pink_noise(8, RATE)[13001:37001]
    replayed = soxr.resample(-0.7 * (replayed + 0.5 * np.roll(replayed, 1)), RATE, rate)
    truth = np.stack([replayed, pink_noise(3, rate, seed=5)])
    other = learn(xsep.from_numpy(pink_noise(3, RATE, seed=6), RATE), basis="dct")
    stages = pipeline(models=[models["noise"], other]).until("repeats")
    repeats = stages.run(xsep.from_numpy(truth.sum(axis=0), rate)).repeats
    assert si_sdr(repeats[0], truth[0]) > 10
    assert not repeats[1].any()


def test_pauses_are_left_out_of_the_examples():
    samples = np.concatenate([np.zeros(20 * RATE), np.sin(np.arange(4 * RATE))])
    model = learn(xsep.from_numpy(samples, RATE), basis="dct")
    assert model.sizes["example"] == pytest.approx(4 * RATE, abs=2 * RATE)
    assert model.examples.std() == pytest.approx(1)


def test_the_louder_source_gets_the_larger_gain(models):
    truth, used = sounds(["voice", "noise"]), [models["voice"], models["noise"]]
    stages = pipeline(models=used, refine=False).set("gains", trust=1).until("gains")
    for levels in ([4, 1], [1, 4]):
        found = stages.run(xsep.from_numpy(levels @ truth, RATE)).gains.values
        assert found[np.argmax(levels)] > 1.05 * found[np.argmin(levels)]
        assert found.sum() == pytest.approx((levels @ truth).std(), rel=0.01)


@both_forms
def test_the_models_that_fit_are_chosen(models, refine):
    for names in (["voice", "melody"], ["voice", "noise"], ["melody", "noise"]):
        result = run(models.values(), sounds(names, 1).sum(axis=0), sources=2, refine=refine)
        assert list(result.sources.model.values) == names


@both_forms
@pytest.mark.parametrize("rate", [4000, 11025, 44100])
def test_a_recording_at_any_rate_is_shared_out_whole(pair, refine, rate):
    truth = sounds(["voice", "melody"], rate=rate)
    result = run(pair, truth.sum(axis=0), rate, refine=refine)
    assert gains(result, truth).mean() > (6 if refine else 1.5)
    assert abs(result.residual).max() < 1e-4


@both_forms
def test_the_band_above_the_models_follows_the_source_below_it(models, refine):
    def highs(samples):
        return np.linalg.norm(abs(np.fft.rfft(samples))[..., 10000:], axis=-1)

    truth = np.stack([soxr.resample(melody(2, 2000), 2000, 16000), pink_noise(2, 16000, seed=3)])
    result = run([models["melody"], models["noise"]], truth.sum(axis=0), 16000, refine=refine)
    assert highs(result.sources[1]) > 2 * highs(result.sources[0])


def test_models_at_two_rates_are_used_by_default_and_refused_by_the_paper(models):
    other = learn(xsep.from_numpy(melody(8, 22050), 22050), basis="pca", sample_rate=16000)
    truth = sounds(["voice", "melody"], rate=16000)
    assert gains(run([models["voice"], other], truth.sum(axis=0), 16000), truth).mean() > 9
    with pytest.raises(XsepError, match="8000 Hz, 128 samples at 16000 Hz"):
        pipeline(models=[models["voice"], other], refine=False)


@both_forms
@settings(max_examples=2)
@given(chunk=st.integers(5000, 200_000))
def test_chunked_equals_eager_and_computes_nothing_early(models, refine, chunk):
    def refuse(*_, **__):
        raise AssertionError("computed while building the graph")

    recording = xsep.from_numpy(sounds(["voice", "melody"], 15.5, 6000).sum(axis=0), 6000)
    stages = pipeline(models=list(models.values()), sources=2, refine=refine).set("fit", count=20)
    if refine:
        stages = stages.set("literal_templates", count=30).set("network", steps=20)
        stages = stages.set("transposed_templates", count=30, transposed=20)
    else:
        stages = stages.set("gains", iterations=1).set("most_likely", iterations=2)
    with dask.config.set(scheduler=refuse):
        lazy = stages.run(recording.chunk(time=chunk))
    xr.testing.assert_allclose(lazy.sources.compute(), stages.run(recording).sources, atol=1e-5)


@both_forms
def test_a_store_gives_the_same_result_and_notices_a_new_model(models, tmp_path, refine):
    recording = xsep.from_numpy(sounds(["voice", "melody"], 0.5).sum(axis=0), RATE)
    for other in ("melody", "noise"):
        used = [models["voice"], models[other].assign_attrs(name="other")]
        stages = pipeline(models=used, refine=refine)
        stored = stages.run(recording, store=tmp_path / "run.zarr")
        xr.testing.assert_allclose(stored.sources, stages.run(recording).sources)


@both_forms
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_level_of_a_recording_is_moot(pair, refine, scale):
    mixture = sounds(["voice", "melody"], 0.5).sum(axis=0)
    scaled = run(pair, mixture * scale, refine=refine).sources / scale
    assert si_sdr(scaled, run(pair, mixture, refine=refine).sources).min() > 40


@both_forms
@pytest.mark.parametrize(
    "samples", [np.zeros(900), np.ones(1), np.ones(900), np.eye(1, 9000, 3)[0]], ids=len
)
def test_silence_and_scraps_give_finite_sources(models, refine, samples):
    result = run(models.values(), samples, 16000, sources=2, refine=refine)
    np.testing.assert_allclose(result.sources.values.sum(axis=0), samples, atol=1e-4)


def test_learning_reads_a_bounded_part_of_long_lazy_audio():
    read = []

    def hiss(block_id=None):
        read.append(block_id)
        return np.random.default_rng(block_id[1]).standard_normal((2, 40000), np.float32)

    hours = da.map_blocks(hiss, chunks=((2,), (40000,) * 720), meta=np.empty((0, 0), np.float32))
    recordings = [xsep.from_numpy(hours, 4000, "stereo"), xsep.from_numpy(voice(2, 44100), 44100)]
    model = learn(recordings, basis="pca", sample_rate=4000)
    assert len(read) <= 61
    assert max(read)[1] > 700
    assert model.attrs["training_seconds"] == pytest.approx(600, abs=11)
    assert model.example_rate == 4000
    assert model.sizes["example"] / 4000 == pytest.approx(60, abs=3)


def test_learning_repeats_and_labels_everything():
    recording = xsep.from_numpy(voice(3, RATE), RATE)
    first, again, other = (learn(recording, duration=0.001, seed=seed) for seed in (0, 0, 1))
    xr.testing.assert_identical(first, again)
    assert not first.equals(other)
    assert all({"units", "long_name"} <= set(each.attrs) for each in first.variables.values())


@pytest.mark.parametrize(
    ("samples", "options", "reason"),
    [
        (np.zeros(20000), {}, "is silent"),
        (np.full(20000, 0.3), {}, "is silent"),
        (np.sin(np.arange(800)), {}, "only 0.10 s"),
        (np.sin(np.arange(40)), {}, "only 0.00 s"),
        (np.eye(1, 80000, 500)[0], {}, "only 0.01 s"),
        (np.ones(9), {"basis": "haar"}, "no basis 'haar'"),
        (np.ones(9), {"sample_rate": 48000}, "384 samples long"),
        (np.ones(9), {"sample_rate": 0}, "whole Hz"),
    ],
)
def test_unusable_training_is_refused_with_the_reason(samples, options, reason):
    with pytest.raises(XsepError, match=reason):
        learn(xsep.from_numpy(samples, RATE), **options)


def test_unusable_models_are_refused_with_the_reason(pair):
    for options, reason in [
        ({"models": []}, "list of models"),
        ({"models": ["piano.zarr"]}, "is a str"),
        ({"models": [pair[0], pair[1] * np.nan]}, "model 2 is not a whole model"),
        ({"models": pair, "sources": 3}, "cannot give 3 sources"),
    ]:
        with pytest.raises(XsepError, match=reason):
            pipeline(**options)
    with pytest.warns(XsepWarning, match="whole recording"):
        pipeline(models=pair[:1])


def test_the_oracle_follows_sources_that_swap_bands_only_if_its_blocks_are_short():
    low, high = np.sin(np.arange(8000) * np.array([[0.3], [2.0]]))
    truth = np.block([[low, high], [high, low]])
    assert snr_sum(wiener_oracle(truth, RATE, block=1), truth) > 40
    assert snr_sum(wiener_oracle(truth, RATE, block=3), truth) == pytest.approx(6.02, abs=0.1)
