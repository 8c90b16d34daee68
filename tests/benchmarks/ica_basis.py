"""The speed of ica-basis beside its targets, on synthetic sounds."""

from functools import partial

import xsep
from pipelines import corpus
from tests.benchmarks import measure
from xsep.methods import ica_basis
from xsep.scenes import melody, voice

SECONDS = 20


def main():
    rows = []
    for rate, target in ((8000, "5×"), (44100, "")):
        examples = [xsep.from_numpy(make(60, rate), rate) for make in (voice, melody)]
        models, walls = zip(
            *(measure.timed(partial(ica_basis.learn, e)) for e in examples), strict=True
        )
        rows.append([f"learning from a minute at {rate} Hz", f"{max(walls):.1f} s", "under 30 s"])
        mixture = xsep.from_numpy(
            voice(SECONDS, rate, seed=1) + melody(SECONDS, rate, seed=1), rate
        )
        for name, refine in (("the paper's method", False), ("the default", True)):
            pipeline = ica_basis.pipeline(models=models, refine=refine)
            speed = SECONDS / measure.seconds(partial(pipeline.run, mixture))
            rows.append([f"{name}, two sources at {rate} Hz", f"{speed:.1f}× real time", target])
    print(corpus.table(["task", "measured", "target"], rows))
    print(measure.machine())


if __name__ == "__main__":
    main()
