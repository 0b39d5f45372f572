"""The case studies of Richards and Wadsworth (2021), against the fits stored in sdfEXTREME."""

import pytest

PROCESSES = {"brown_resnick": "brown-resnick", "inverted": "inverted-brown-resnick"}


@pytest.mark.parametrize("family", PROCESSES)
@pytest.mark.parametrize("name", ["australia_summer_tmax", "snowdonia_precip"])
def test_the_map_reproduces_their_fit_and_the_spline_improves_on_it(
    tailfield, shared, reference, capsys, name, family
):
    study = reference("deformation_case_studies")[name]
    command = ["fit", shared / "data" / f"{name}.nc", "--process", PROCESSES[family]]
    command += ["--margins", "rank", "--threshold", study["q"], "--no-track", "--json"]
    flat = tailfield(*command, "-o", "flat").json
    bent = tailfield(*command, "--warp", "spline", "-o", "bent").json
    with capsys.disabled():
        for found in (flat, bent):
            print(f"\n{name} {family}", found["parameters"], found["objective"], found["metrics"])

    theirs = study["fits"][f"geographic_{family}"]
    assert flat["converged"] and bent["converged"]
    assert flat["objective"] == pytest.approx(theirs["negative_loglik"], rel=1e-8)
    for parameter in ("range", "smoothness"):
        assert flat["parameters"][parameter] == pytest.approx(theirs[parameter], rel=0.005)
    assert bent["metrics"]["frobenius_norm"] <= study["spline"]["frobenius_norm"]
    assert bent["metrics"]["min_jacobian"] > 0
    assert bent["metrics"]["claic"] < flat["metrics"]["claic"]
