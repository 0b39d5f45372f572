import numpy as np
import pytest

import tailfield as tf
from tailfield.diagnostics.back_test import fit_back_test
from tailfield.platform.reports.outlook import outlook_in_words, untested_in_words
from tailfield.products.outlook import Outlook, simulations


@pytest.mark.parametrize("storms", [0, 2])
def test_a_storm_that_the_model_rules_out_is_named(storms):
    """Two rows on which every site is extreme are too few to move the fit or the back-test."""
    sites = tf.Sites.on_grid(8, 8)
    values = tf.simulate(tf.model("gaussian", sites, range=0.1), sites, 1500, 1)["z"].values
    values[:storms] = 9
    fit = tf.fit(tf.Observations.from_values(values, sites), process="gaussian", margins="rank")
    outlook = Outlook.of(fit, [task() for task in simulations(fit, [])])
    assert outlook.observed[100, 32] == storms
    assert ("Do not rely" in " ".join(outlook_in_words(outlook, fit))) == bool(storms)
    assert (np.diff(outlook.rates.to_numpy().reshape(2, 3)) <= 0).all()
    test = fit_back_test(fit)
    most = test.table["at_least"].max()
    assert most < 32 and f"more than {most} sites together" in untested_in_words(outlook, test)


@pytest.mark.parametrize(("most", "told"), [(9, True), (16, False)])
def test_counts_among_some_of_the_sites_say_so(monkeypatch, most, told):
    monkeypatch.setattr("tailfield.products.outlook.MOST_SITES", most)
    sites = tf.Sites.on_grid(4, 4)
    fit = tf.fit(tf.simulate(tf.model("gaussian", sites, range=1), sites, 500), margins="rank")
    words = outlook_in_words(Outlook.of(fit, [task() for task in simulations(fit, [])]), fit)
    assert ("These counts are among 9 well-spread sites of the record's 16." in words) == told
