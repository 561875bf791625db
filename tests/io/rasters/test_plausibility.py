"""Ordinary surveys pass, mistaken ones do not, and doubtful ones draw a warning."""

from collections import Counter

import numpy as np
import pytest
from deliveries import as_array, forest

from canopyslope.errors import InputError
from canopyslope.io.rasters.checks.plausibility import check_survey, count_symptoms, diagnose
from canopyslope.io.rasters.survey import coverage_of, open_survey

DTM, DSM = forest()
CANOPY = DSM - DTM
ROWS, COLS = np.indices(DTM.shape)
FLAT, COAST = DTM * 0, np.maximum(0.2 * (COLS - 30), 0)
COLLAR = (COLS < 40) | (ROWS < 5)


def judged(dtm, dsm):
    survey = open_survey(as_array(dtm), None if dsm is None else as_array(dsm))
    coverage = coverage_of(survey)
    check_survey(coverage)
    return diagnose(count_symptoms(survey.dtm.values, None if dsm is None else survey.dsm.values), coverage)


ORDINARY = {
    "zeros": (FLAT, CANOPY),
    "zeros alone": (FLAT, None),
    "flat": (FLAT + 10, FLAT + 10 + CANOPY),
    "closed canopy 2.28 times as high as the ground": (FLAT + 10, FLAT + 32.8),
    "a few of the tallest trees": (DTM, DTM + CANOPY + 60 * ((ROWS < 12) & (COLS < 3))),
    "60 degrees through 0": (np.sqrt(3) * (COLS - 40), np.sqrt(3) * (COLS - 40) + CANOPY),
    "coast": (COAST, COAST + CANOPY * (COLS > 40)),
    "below the sea": (COAST - 4, COAST - 4 + CANOPY),
    "mostly bare": (DTM, DTM + CANOPY * (COLS < 8)),
    "bare and noisy": (DTM, DTM + np.random.default_rng(0).normal(0, 0.3, DTM.shape)),
    "whole metres": (np.round(DTM - 300).astype("int16"), np.round(DSM - 300).astype("int16")),
    "tiny": (DTM[6:9, 6:9], DSM[6:9, 6:9]),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_surveys_pass_in_silence(case):
    assert judged(*ORDINARY[case]) == []


DOUBTFUL = {
    "a quarter on another datum": (DTM, DSM - 40 * (COLS < 20), "25%"),
    "all on another datum": (DTM, DSM - 40, "100%"),
    "another datum by the sea": (COAST + 30, COAST + CANOPY + 0.1, "datums"),
    "collar on both": (np.where(COLLAR, 0, DTM), np.where(COLLAR, 0, DSM), "--nodata 0"),
    "collar on the dtm": (np.where(COLLAR, 0, DTM), DSM, "DTM is exactly 0 in 54.2%"),
    "collar on the dsm": (DTM, np.where(COLLAR, 0, DSM), "DSM is exactly 0 in 54.2%"),
    "collar on a low dsm": (DTM - 370, np.where(COLLAR, 0, DSM - 370), "--nodata 0"),
    "collar on a dtm alone": (np.where(COLLAR, 0, DTM), None, "--nodata 0"),
    "unusual nodata": (np.where(COLLAR, -999, DTM), np.where(COLLAR, -999, DSM), "--nodata"),
    "no canopy": (DTM, DTM, "same surface"),
}


@pytest.mark.parametrize("case", DOUBTFUL)
def test_doubtful_surveys_draw_one_warning(case):
    dtm, dsm, words = DOUBTFUL[case]
    assert [words in warning for warning in judged(dtm, dsm)] == [True]


MISTAKEN = {
    "swapped on zeros": (CANOPY, FLAT, "swapped"),
    "swapped by the sea": (COAST + CANOPY, COAST, "swapped"),
    "swapped and mostly bare": (DTM + CANOPY * (COLS < 8), DTM, "swapped"),
    "swapped under an even canopy": (DTM + 20, DTM, "swapped"),
    "height model on low land": (COAST + 15, CANOPY, "chm="),
    "height model on flat land": (FLAT + 100, CANOPY, "chm="),
    "feet on low land": (COAST + 5, (COAST + 5 + CANOPY) / 0.3048, "different units"),
    "no valid cell": (DTM * np.nan, DSM, "no valid cell"),
    "valid in different places": (np.where(COLLAR, np.nan, DTM), np.where(COLLAR, DSM, np.nan), "overlap"),
}


@pytest.mark.parametrize("case", MISTAKEN)
def test_mistakes_are_told_apart(case):
    dtm, dsm, words = MISTAKEN[case]
    with pytest.raises(InputError, match=words):
        judged(dtm, dsm)


@pytest.mark.parametrize("site", ["wellington", "chablais"])
@pytest.mark.parametrize("lowest", [3, 1000])
def test_mistakes_are_told_apart_in_real_forest(site, lowest, data):
    survey = open_survey(data / site / "dtm.tif", data / site / "dsm.tif").compute()
    dtm, dsm = (survey[name].values - float(survey.dtm.min()) + lowest for name in ("dtm", "dsm"))
    assert judged(dtm, dsm) == []
    assert "datums" in judged(dtm + 45, dsm)[0]
    mistakes = [(dsm, dtm, "swapped"), (dtm, dsm - dtm, "chm="), (dtm, dsm / 0.3048, "different units")]
    for *pair, words in [*mistakes, (dtm / 0.3048, dsm, "different units")]:
        with pytest.raises(InputError, match=words):
            judged(*pair)


def test_totals_show_a_swap_that_the_sample_missed():
    coverage = coverage_of(open_survey(as_array(DTM), as_array(DTM)))
    with pytest.raises(InputError, match="swapped"):
        diagnose(count_symptoms(DSM, DTM), coverage)


def test_counts_add_up_over_chunks():
    dtm, dsm = np.where(COLLAR, 0, DTM), np.where(ROWS > 50, np.nan, DSM - 3)
    total = Counter()
    for part in np.s_[:17, :33], np.s_[:17, 33:], np.s_[17:, :]:
        total.update(count_symptoms(dtm[part], dsm[part]))
    assert dict(total) == count_symptoms(dtm, dsm)
    assert total["below"] == np.sum(dsm - dtm < -1)
