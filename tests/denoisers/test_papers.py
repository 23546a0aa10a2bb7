"""The papers' tables, by the code that prints them."""

import numpy as np
import pytest

from benchmarks import paper_mdl, paper_thresholds, papers
from benchmarks.common import noisy, psnr
from gpuwave.methods import MDL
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
    clean = image("lena")
    results = (papers.decimated(noisy(clean, 57), m, wavelet="bior6.8", level=level) for m in (MDL("printed"), "mdl"))
    printed, code_length = (psnr(result, clean) for result in results)
    _, kept = paper_mdl.snr_and_share(clean, 57, level, MDL("printed"))
    assert 8.5 < kept < 12 and 17.5 < printed < 19.5 and code_length > 23.5


def test_the_mdl_papers_noise_and_snr_as_we_read_them():
    clean = image("lena")
    for sigma, (printed, _) in zip(paper_mdl.SIGMAS, paper_mdl.TABLE_1[1], strict=True):
        assert paper_mdl.snr_and_share(clean, sigma, 1, MDL("printed"))[0] == pytest.approx(printed, abs=0.4)
    sure, vc, laplace, *_ = paper_mdl.table_2_row(clean, 18)
    assert (sure, vc, laplace) == pytest.approx(paper_mdl.TABLE_2["lena", 18][:3], abs=1.1)


@pytest.mark.parametrize(("name", "sigma"), paper_thresholds.THRESHOLDS)
def test_tables_ii_to_v_of_2000(name, sigma):
    for method, printed in paper_thresholds.THRESHOLDS[name, sigma].items():
        ours = paper_thresholds.thresholds(image(name), sigma, method)
        np.testing.assert_allclose(ours, printed, rtol=0.08, atol=0.08 * sigma)
    (ours, _), (printed, _) = paper_thresholds.bins(image(name), sigma), paper_thresholds.BINS[name, sigma]
    np.testing.assert_allclose(ours, printed, rtol=0.15, atol=2)


@pytest.mark.parametrize("sigma", [10, 35])
def test_penalised_birge_massart_lies_just_above_visushrink(sigma):
    clean = image("lena")
    visu, penalised = (psnr(papers.COMPARED[name](noisy(clean, sigma)), clean) for name in ("Visu hard", "B-M hard"))
    assert 0 < penalised - visu < 0.8


def test_feature_beats_bayes_on_lena():
    clean = image("lena")
    scores = [psnr(papers.decimated(noisy(clean, 20), method, sigma=20), clean) for method in ("feature", "bayes")]
    assert scores == pytest.approx([30.76, 30.22], abs=0.1)
