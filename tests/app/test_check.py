import numpy as np
import pytest

from jaxdyn.app import check
from jaxdyn.app.cli import main


@pytest.mark.parametrize(("shift", "status", "word"), [(0, 0, "ok"), (1e-10, 1, "MISMATCH")])
def test_a_mismatch_gives_status_1(monkeypatch, capsys, shift, status, word):
    name, stored = "Loss, 6 sites", check.references()
    stored[name]["values"] += shift
    monkeypatch.setattr(check, "CASES", {name: check.CASES[name]})
    monkeypatch.setattr(check, "references", lambda: stored)
    assert main(["check"]) == status
    assert f"| {name} | {word} |" in capsys.readouterr().out


@pytest.mark.slow
def test_every_case_agrees_with_references_that_scipy_confirms():
    from tests.app import references

    assert main(["check"]) == 0
    for name, case in references.cases().items():
        stored = check.references()[name]
        assert stored["drive"] == case["drive"]
        assert np.allclose(stored["values"], case["values"], 0, check.CASES[name].tolerance / 10)
