"""What the command spends outside the work: on --help, and on a 10 s clip once it is compiled."""

import statistics
import sys
import tempfile
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

from pipelines import corpus
from tests.benchmarks import measure
from tests.benchmarks.long_recordings import RATES, Bench
from xsep import cli


def whole_process(*words):
    """The median seconds of three runs of the command, after one that compiles."""
    return statistics.median([measure.process("-m", "xsep", *words)[0] for _ in range(4)][1:])


def main():
    parser = corpus.parser(__doc__, "startup")
    parser.add_argument("--method", action="append", choices=RATES, help="only this one")
    arguments = parser.parse_args()
    seconds = whole_process("--help")
    rows = [["`xsep --help`", seconds, 0.0, seconds, "under 0.5"]]
    for method in arguments.method or RATES:
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(Path(folder), arguments.data, 1, [method])
            flags = ["-o", bench.out, "--overwrite", *bench.options(method)[0]]
            words = ["separate", *map(str, [bench.file(method, 10), *flags])]
            whole = whole_process(*words)
            # The work is the same command in a process that has loaded all that it needs.
            with redirect_stdout(sys.stderr):
                work = measure.seconds(partial(cli.main, words))
        rows.append([f"`xsep separate`, {method}", whole, work, whole - work, "under 3"])
    print(corpus.table(["seconds", "in all", "the work", "outside it", "target"], rows, digits=2))
    print(measure.machine())


if __name__ == "__main__":
    main()
