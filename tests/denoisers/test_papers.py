"""The papers' tables, by the code that prints them."""

import numpy as np
import pytest

from benchmarks import papers
from benchmarks.common import noisy, psnr
from tests.support import image


@pytest.mark.parametrize(("name", "sigma"), [case for case in papers.TABLE_I if case[0] != "baboon"])
@pytest.mark.slow
def test_table_i_of_2000(name, sigma):
    ours, printed = papers.table_i_row(image(name), sigma), papers.TABLE_I[name, sigma]
    assert ours[:4] == pytest.approx(printed[:4], rel=0.04)
    assert ours[5:] == pytest.approx(printed[5:], rel=0.05)


@pytest.mark.parametrize(("name", "sigma"), papers.TABLE_1)
@pytest.mark.slow
def test_table_1_of_1998(name, sigma):
    ratios = np.divide(papers.table_1_row(image(name), sigma), papers.TABLE_1[name, sigma])
    assert max(ratios[:2]) < (0.94 if sigma == 25 else 1)
    assert ratios[2:] == pytest.approx(1, abs=0.04)


def test_abe_beats_the_best_soft_and_hard_thresholds_on_cameraman():
    abe, soft, hard, _, threshold = papers.cameraman_row(image("cameraman"), 20)
    assert (abe, soft, hard) == pytest.approx((136.1, 139.1, 168.4), rel=0.03) and abe < soft < hard
    assert threshold == pytest.approx(34.9, rel=0.05)


@pytest.mark.parametrize("name", papers.SIGNALS)
def test_abe_against_its_rivals_on_signals(name):
    abe, sure, visu, mixture = papers.signal_row(name, 20)
    assert abe > max(sure, mixture) - 3 and (abe > visu or name == "HeaviSine")


@pytest.mark.parametrize("level", [3, 9])
def test_both_mdl_criteria_on_lena(level):
    kept, printed, code_length, *_ = papers.mdl_row(image("lena"), level)
    assert 8.5 < kept < 12 and 17.5 < printed < 19.5 and code_length > 23.5


def test_feature_beats_bayes_on_lena():
    clean = image("lena")
    scores = [psnr(papers.decimated(noisy(clean, 20), method, sigma=20), clean) for method in ("feature", "bayes")]
    assert scores == pytest.approx([30.76, 30.22], abs=0.1)
