"""Whatever is slow shows its progress where someone is watching, and stops at Ctrl-C."""

import io
import sys

import pytest
from helpers import LY, cohort

from semicompreg import IllnessDeath
from semicompreg._util import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def new_fit(**options):
    return IllnessDeath.from_formula(f"{LY} ~ x", cohort(150), baseline="weibull").fit(**options)


CALLS = {
    "Fitting": lambda fit: fit.model.fit(),
    "Summarising": lambda fit: fit.summary(),
    "Predicting": lambda fit: fit.get_prediction(times=3, average=True),
    "Assessing": lambda fit: fit.assess(times=3, event="illness", start="entry"),
}


def written_by(call, stream, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        call()
    return stream.getvalue()


@pytest.mark.parametrize("title", CALLS)
@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_a_slow_call_has_one_bar(title, stream, monkeypatch):
    fit = new_fit()
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    text = written_by(lambda: CALLS[title](fit), stream(), monkeypatch)
    assert [other for other in CALLS if other in text] == [title]
    assert text.endswith("\r")  # it has been wiped


def test_there_is_no_bar_in_a_log_for_a_quick_call_or_when_declined(monkeypatch):
    model = new_fit().model
    monkeypatch.setattr(_progress, "DELAY", 1e6)
    assert not written_by(model.fit, Terminal(), monkeypatch)
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    assert not written_by(model.fit, io.StringIO(), monkeypatch)
    assert not written_by(lambda: model.fit(progress=False), Terminal(), monkeypatch)


@pytest.mark.parametrize("title", CALLS)
def test_an_interrupted_call_can_be_made_again(title, monkeypatch):
    class Interrupting(Terminal):
        def write(self, text):
            if title in text:
                raise KeyboardInterrupt
            return super().write(text)

    fit = new_fit()
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    with pytest.raises(KeyboardInterrupt):
        written_by(lambda: CALLS[title](fit), Interrupting(), monkeypatch)
    assert title in written_by(lambda: CALLS[title](fit), Terminal(), monkeypatch)
    assert fit.conf_int().equals(new_fit().conf_int())
