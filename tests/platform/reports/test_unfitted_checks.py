import re

import pytest

import tailfield as tf
from tailfield.platform.reports.fit import fit_report

SITES = tf.Sites.on_grid(4, 4)


def findings(process, n):
    data = tf.simulate(tf.model(process, SITES, range=0.5), SITES, n, 0)
    return " ".join(fit_report(tf.fit(data)).findings)


def test_the_report_of_a_true_model_passes_both_checks():
    text = findings("gaussian", 4000)
    assert int(re.search(r"for (\d+) of 16 triples", text)[1]) >= 12
    model, record = map(float, re.search(r"another at (\S+) .* gives (\S+);", text).groups())
    assert model == pytest.approx(record, abs=0.1) and model > 1.3


def test_bare_events_are_not_checked_by_ranks():
    assert "triplewise" not in findings("r-pareto", 100)
