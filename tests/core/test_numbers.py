"""Codes for missing values, and what Stata, SAS and polars do to numbers and labels."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import prodfn as pf
from prodfn.core.data.columns import find_codes
from prodfn.core.labels import label_texts
from tests.designs import any_warning, panel_of

WIDEST = getattr(pl, "Int128", pl.Int64)
OLS = {"output": "y", "free": "l", "state": "k"}
SAS_ZERO = 16.0**-65
SOUND = {
    "normal": lambda rng, n: rng.normal(10, 3, n),
    "rounded": lambda rng, n: rng.normal(0, 3, n).round(),
    "money": lambda rng, n: np.exp(rng.normal(6, 2, n)).round(),
    "often zero": lambda rng, n: np.exp(rng.normal(3, 2, n)) * (rng.random(n) < 0.3),
    "log, or zero": lambda rng, n: rng.normal(12, 0.5, n) * (rng.random(n) < 0.3),
    "profit": lambda rng, n: (rng.standard_t(2, n) * 1000).round(),
    "dummy": lambda rng, n: 1.0 * (rng.random(n) < 0.1),
    "class": lambda rng, n: 1.0 * rng.integers(1, 6, n),
    "age": lambda rng, n: rng.exponential(12, n).round().clip(0, 60),
    "event time": lambda rng, n: 1.0 * rng.integers(-3, 12, n),
    "per cent": lambda rng, n: (rng.random(n) * 150).clip(0, 100).round(),
}
seeds, sizes = st.integers(0, 10**6), st.sampled_from([300, 3000, 50_000])


@pytest.mark.parametrize("kind", SOUND)
@given(seeds, sizes)
def test_sound_columns_hold_no_code(kind, seed, size):
    assert not len(find_codes(SOUND[kind](np.random.default_rng(seed), size)))


@pytest.mark.parametrize("kind", [x for x in SOUND if x not in ("money", "profit", "often zero")])
@given(
    seeds, sizes, st.sampled_from([-99, -999, -9999, 999, 9998, 99_999, 999.9, -888]), st.booleans()
)
def test_a_code_is_found_in_one_row_or_in_many(kind, seed, size, code, is_single):
    rng = np.random.default_rng(seed)
    values = SOUND[kind](rng, size)
    values[rng.choice(size, 1 if is_single else size // 20)] = code
    assert find_codes(values).tolist() == [code]


@pytest.mark.parametrize(
    ("kind", "codes"),
    [("class", [-9, -8, -7]), ("class", [-1]), ("dummy", [9]), ("dummy", [-9, 99]),
     ("money", [-9]), ("money", [9999]), ("profit", [-999]), ("often zero", [-1]),
     ("normal", [-180.2])],
)  # fmt: skip
def test_small_codes_and_those_among_the_values_are_found(kind, codes):
    rng = np.random.default_rng(0)
    values = SOUND[kind](rng, 3000)
    values[:90] = rng.choice(codes, 90)
    assert find_codes(values).tolist() == codes


@pytest.mark.parametrize("code", [-999, -9, 0, 9999])
def test_a_coded_year_is_a_missing_one(firms, code):
    is_coded = firms.index % 50 == 3
    with pytest.warns(pf.DataWarning, match=f"'year' holds a code.*{code}"):
        panel = panel_of(firms.assign(year=firms.year.mask(is_coded, code)))
    assert panel.skipped == {"missing year": is_coded.sum()}
    with pytest.warns(pf.DataWarning, match="'year'"):
        table = pf.olley_pakes_decomposition(panel, "omega", size="y")
    assert table.equals(pf.olley_pakes_decomposition(panel_of(firms[~is_coded]), "omega", size="y"))


@pytest.mark.parametrize("times", [[97, 98, 99], [-9, -6, -3, 0], [-99, -98, -97], [997, 998, 999]])
def test_true_periods_are_no_codes(times):
    frame = pd.DataFrame({"firm": 1, "year": times, "y": 1.5})
    assert len(panel_of(frame)) == len(times)


def test_one_stata_label_does_not_turn_a_measurement_into_effects(firms, tmp_path):
    age = np.random.default_rng(0).integers(1, 40, len(firms))
    frame = firms.assign(age=np.where(firms.index % 30, age, -9))
    frame.to_stata(tmp_path / "f.dta", value_labels={"age": {-9: "don't know"}})
    labelled = panel_of(pd.read_stata(tmp_path / "f.dta"))
    with pytest.warns(pf.DataWarning, match="'age' holds numbers.*convert_categoricals"):
        pf.OLS(labelled, **OLS, controls="age").fit()
    with pytest.raises(pf.DataError, match=r"'age'.*convert_categoricals"):
        pf.OLS(labelled, **OLS, weights="age")
    assert not pf.OLS(labelled, **OLS, controls="age", categorical="age").fit().warnings
    numbers = pd.read_stata(tmp_path / "f.dta", convert_categoricals=False).replace(-9, np.nan)
    assert "age" in pf.OLS(panel_of(numbers), **OLS, controls="age").fit().auxiliary.index


def test_what_sas_gives_is_read_as_what_was_written(firms):
    frame = firms.assign(firm="f" + firms.firm.astype(str), industry=firms.industry + "é")
    frame.loc[::40, ["y", "l", "k"]] = 0.0
    sas = frame.replace(0.0, SAS_ZERO).astype({"year": float})
    sas = sas.assign(**{x: (sas[x] + " ").str.encode("latin-1") for x in ("firm", "industry")})
    fits = [pf.fit_by_group(pf.OLS, panel_of(x), by="industry", **OLS) for x in (frame, sas)]
    assert_allclose(fits[0].params, fits[1].params)
    assert "foodé" in fits[1].summary()
    assert "b'" not in fits[1].summary() + fits[1].to_latex()
    assert_allclose(panel_of(frame).match(fits[1].productivity), fits[0].productivity)


def test_single_precision_labels_print_as_they_were_written(firms):
    frame = firms.assign(code=15.1 + firms.firm % 2).astype({"code": "float32", "year": "float32"})
    fits = pf.fit_by_group(pf.OLS, panel_of(frame), by="code", window=7, **OLS)
    assert "15.1, 2000 " in fits.summary()
    assert pf.olley_pakes_decomposition(panel_of(frame), "omega", size="y").index.dtype.kind == "i"


@given(st.lists(st.sampled_from(["a", "a (1)", ("a", "b"), "a, b", 1, "1", 1.0]), max_size=8))
def test_no_two_labels_get_one_text(labels):
    assert len(set(label_texts(labels))) == len(labels)


def test_groups_that_print_alike_stay_apart(firms):
    first = firms.firm % 2 == 0
    frame = firms.assign(a=np.where(first, "x, y", "x"), b=np.where(first, "z", "y, z"))
    fits = pf.fit_by_group(pf.OLS, panel_of(frame), by=["a", "b"], **OLS)
    assert len(fits.compare().columns) == 2
    assert pf.compare({"fits": fits}).to_frame().index.is_unique
    assert len(pf.compare(dict(zip([1, "1"], fits.fits.values(), strict=True))).columns) == 2


@any_warning
@pytest.mark.parametrize("kind", [pl.Int64, WIDEST, pl.Decimal(38, 0)])
def test_long_polars_ids_keep_their_digits_beside_nulls(firms, kind):
    frame = pl.DataFrame({name: firms[name].to_numpy() for name in ["firm", "year", *"ylk"]})
    ids = (pl.col("firm").cast(WIDEST) + 2**60).cast(kind)
    frame = frame.with_columns(firm=pl.when(pl.col("firm") > 0).then(ids), nothing=None)
    expected = pf.OLS(panel_of(firms[firms.firm > 0]), **OLS).fit()
    assert_allclose(pf.OLS(panel_of(frame), **OLS).fit().tidy(), expected.tidy())


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="older polars has no wide integers")
def test_polars_structs_and_wide_integers_do_no_harm(firms):
    frame = pl.DataFrame({x: firms[x].tolist() for x in ["firm", "year", "industry", *"ylk"]})
    frame = frame.with_columns(pair=pl.struct("y", "l"), key=pl.col("firm").cast(pl.Int128) * 2**70)
    panel = panel_of(frame.reverse())
    fits = pf.fit_by_group(pf.OLS, panel, window=6, **OLS, controls="industry")
    expected = pf.fit_by_group(pf.OLS, panel_of(firms), window=6, **OLS, controls="industry")
    assert_allclose(fits.params, expected.params)
    assert pickle.loads(pickle.dumps(panel)).column("key").iloc[0] == str(
        int(firms.firm.iloc[-1]) * 2**70
    )
