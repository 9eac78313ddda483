"""The other tests take shortcuts through XLA, which change how it fuses and rounds."""

from support import ROOT, python


def test_solves_under_the_default_compiler(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    python(ROOT / "tests" / "defaults.py")
