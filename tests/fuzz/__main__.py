"""Runs atheris on one target. Its corpus and findings are kept in .fuzz/TARGET."""

import importlib
import sys
from pathlib import Path

import atheris

from tests.programs import ROOT

TARGETS = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
USUAL_SECONDS = "300"


def main(name=None, seconds=USUAL_SECONDS):
    if name not in TARGETS:
        sys.exit(f"usage: scripts/fuzz {'|'.join(TARGETS)} [SECONDS]")
    with atheris.instrument_imports(include=["formats", "sixfs"]):
        target = importlib.import_module(f"tests.fuzz.{name}")
    corpus = ROOT / ".fuzz" / name / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    limits = [f"-max_total_time={seconds}", "-timeout=20", "-rss_limit_mb=3072"]
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus.parent}/", *limits], target.exercise)
    atheris.Fuzz()


main(*sys.argv[1:3])
