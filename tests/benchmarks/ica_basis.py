"""The speed of ica-basis beside its targets, on synthetic sounds."""

from functools import partial
from itertools import product

import xsep
from pipelines import corpus
from tests.benchmarks import measure
from xsep.methods import ica_basis
from xsep.scenes import melody, voice

SECONDS = (8, 60)
FORMS = {"the paper's method": False, "the default": True}


def main():
    rows = []
    for rate, target in ((8000, "5×"), (44100, "")):
        examples = [xsep.from_numpy(make(60, rate), rate) for make in (voice, melody)]
        models, walls = zip(
            *(measure.timed(partial(ica_basis.learn, e)) for e in examples), strict=True
        )
        rows.append([f"learning from a minute at {rate} Hz", f"{max(walls):.1f} s", "under 30 s"])
        for (name, refine), seconds in product(FORMS.items(), SECONDS):
            mixture = voice(seconds, rate, seed=1) + melody(seconds, rate, seed=1)
            pipeline = ica_basis.pipeline(models=models, refine=refine)
            speed = seconds / measure.seconds(partial(pipeline.run, xsep.from_numpy(mixture, rate)))
            task = f"{name}, two sources, {seconds} s at {rate} Hz"
            rows.append([task, f"{speed:.1f}× real time", target])
    print(corpus.table(["task", "measured", "target"], rows))
    print(measure.machine())


if __name__ == "__main__":
    main()
