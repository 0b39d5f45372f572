import numpy as np
import pytest

from tailfield.data.space.sites import Sites
from tailfield.estimators.fitting import fit
from tailfield.estimators.spec import FitSpec
from tailfield.estimators.storage import load_fit, save_fit
from tailfield.families.known_models import four_region_model
from tailfield.platform.reports.page import Report
from tailfield.platform.reports.regions import add_regions
from tailfield.simulators.sampling import simulate


@pytest.mark.parametrize("threshold", [None, 0.5])
def test_a_stored_fit_reports_its_regions_and_their_recovery(tmp_path, threshold):
    sites = Sites.on_grid(8, 8)
    model = four_region_model(sites, [0.5, 2, 2, 8], 0.3)
    truth = model.geometry.site_fields(sites)
    data = simulate(model, sites, 80, 1)
    labels = dict(zip(sites.names, np.char.add("<b>", truth["region"].astype(str)), strict=True))
    save_fit(fit(data, FitSpec(region_labels=labels, folds=2, threshold=threshold)), tmp_path)
    report = Report("Regions", [])
    findings = " ".join(add_regions(report, load_fit(tmp_path)))
    page = report.write(tmp_path).read_text()
    assert "has 4 regions, from 4" in findings
    assert "Rand index is 1.000" in findings
    assert page.count("<img") == 4
    assert "&lt;b&gt;3" in page
