"""What programs may rely on. A line of public.txt never changes; new lines are deliberate.

Run this file to print the lines for the code as it is.
"""

import inspect
import re
from importlib import import_module
from pathlib import Path

import typer.main

from xsep import from_numpy, learn, refine, scenes
from xsep.cli.commands import app
from xsep.methods import binaural, casa_eb, harmonic, ica_basis, intensity

HERE = Path(__file__).parent


def arguments(name, function):
    """One line for each, so that a new optional argument leaves the others as they are."""
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if each.kind is each.KEYWORD_ONLY else place
        needed = each.default is each.empty and each.kind is not each.VAR_KEYWORD
        yield f"{name} {each.name} {where}{' required' * needed}"


def names():
    for module in re.findall(r"^::: (\S+)", (HERE.parent / "docs/api.md").read_text("utf-8"), re.M):
        for name in import_module(module).__all__:
            thing = getattr(import_module(module), name)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield f"{module}.{name}"
                continue
            yield from arguments(f"{module}.{name}", thing)
            for member in vars(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and callable(getattr(thing, member)):
                    yield from arguments(f"{module}.{name}.{member}", getattr(thing, member))


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            options = [*each.opts, *each.secondary_opts]
            yield from (f"xsep {name} {flag}" for flag in options if flag.startswith("-"))


def stages():
    model = learn(from_numpy(scenes.pink_noise(2, 4000), 4000), basis="dct", sample_rate=4000)
    forms = {
        "intensity": intensity.pipeline(),
        "casa-eb": casa_eb.pipeline(),
        "binaural": binaural.pipeline(),
        "harmonic": harmonic.pipeline(refine=False),
        "ica-basis": ica_basis.pipeline(models=[model, model], refine=False),
        "refine": refine.pipeline(),
    }
    for method, form in forms.items():
        for stage in form:
            yield f"{method} stage {stage.name}"
            for each in inspect.signature(stage.function).parameters.values():
                if each.kind is each.KEYWORD_ONLY:
                    yield f"{method} stage {stage.name} {each.name}"


def surface():
    return [*names(), *flags(), *stages()]


def test_the_public_surface_is_the_recorded_one():
    recorded, present = set((HERE / "public.txt").read_text("utf-8").splitlines()), set(surface())
    assert not recorded - present, "programs rely on these"
    assert not present - recorded, "add these to public.txt if they are meant to stay for good"


if __name__ == "__main__":
    print("\n".join(surface()))
