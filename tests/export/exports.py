"""What the tests of exports share."""

from tests.helpers import ROOT, python

EXAMPLES = ROOT / "examples"
SAMPLE = EXAMPLES / "sample.wav"
RUN_SCRIPT = "import runpy; sys.argv.pop(0); runpy.run_path(sys.argv[0], run_name='__main__')"
OPTIONS = {
    "threshold": 0.7,
    "min_speech": 0.1,
    "min_silence": 0.25,
    "pad": 0.05,
    "pad_end": 0.11,
    "max_speech": 0.9,
    "min_level": -40.0,
}
FLAGS = ("--segments", *(f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()))


def python_without(modules, code, *arguments, stdin=None):
    blocked = f"import sys; sys.modules.update(dict.fromkeys({modules}))\n"
    return python(blocked + code, *arguments, stdin=stdin)
