"""A cell means what was typed, no row is lost, and rows meet their own subjects."""

import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nilearn_smfpca import SMFPCA, associate_scores, load_cohort, load_model, plotting, save_model

IDS = [f"sub-{number:02}" for number in range(1, 31)]
AGES = [str(age) for age in range(21, 81, 2)]


@pytest.fixture
def load(tmp_path):
    for name in IDS:
        (tmp_path / name).touch()

    def load(text=None, sep="\t", ids=IDS, **columns):
        rows = [["participant_id", *columns], *zip(ids, *columns.values(), strict=True)]
        text = text or "".join(sep.join(row) + "\n" for row in rows)
        (tmp_path / "participants.tsv").write_text(text, encoding="utf-8")
        return load_cohort(tmp_path / "participants.tsv", "{participant_id}")

    return load


@pytest.mark.parametrize("cell", ["-999", "9999", "999.0", "-99", "-1", "?", ".", "None", "#REF!"])
def test_a_mark_among_ages_is_missing_and_named(load, cell):
    with pytest.warns(UserWarning, match="column 'age'.*missing, for sub-01"):
        assert_array_equal(load(age=[cell, *AGES[1:]]).age, [np.nan, *map(int, AGES[1:])])


def test_real_values_that_look_like_codes_stay(load):
    cohort = load(iq=[str(v) for v in range(85, 115)], change=[str(v - 9) for v in range(30)])
    assert cohort.iq.tolist() == list(range(85, 115))
    assert cohort.change.tolist() == list(range(-9, 21))


@pytest.mark.parametrize(
    ("name", "others", "value"),
    [
        *(("age", range(20, 49), oldest) for oldest in (77, 88, 95, 99)),
        ("age", np.linspace(6, 9, 29), 99),
        ("reaction_time", range(300, 590, 10), 999),
        ("glucose", range(80, 138, 2), 777),
        ("growth", np.linspace(6, 20, 29), -1),
        ("age_gap", np.linspace(3, 9, 29), -9),
        ("change", range(-14, 15), -99),
    ],
)
def test_a_plausible_value_stays_in_the_table_the_fit_and_the_test(
    load, small, name, others, value
):
    cohort = load(**{name: [str(each) for each in (*others, value)]}).assign(map=list(small.X))
    assert cohort[name].iloc[-1] == value
    with pytest.warns(
        UserWarning, match=f"has {value} for sub-30.*used as a number.*na_values"
    ) as said:
        SMFPCA(1, mesh=small.mesh, fwhm=5, adjust=name).fit(cohort)
    model = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(cohort)
    with pytest.warns(UserWarning, match="used as a number|Too few subjects"):
        assert associate_scores(model, cohort, name, n_permutations=9).n[0] == 30
    assert len(said) == 1


@pytest.mark.filterwarnings("ignore:.*column .age.. -9, among")
@pytest.mark.parametrize("as_file", [True, False])
def test_declared_codes_are_missing_and_no_others(load, small, tmp_path, as_file, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load(
        age=["77", "-9.0", *AGES[2:]],
        debt=["1", "-9", *AGES[2:]],
        arm=["a", "none given", "b"] * 10,
    )
    table = pd.read_csv("participants.tsv", sep="\t").replace({"debt": {1: -999}})
    table.to_csv("participants.tsv", sep="\t", index=False)
    table = "participants.tsv" if as_file else table
    cohort = load_cohort(table, "{participant_id}", na_values=[-9, "none given"])
    assert_array_equal(cohort[["age", "debt"]][:2], [[77, -999], [np.nan, np.nan]])
    assert cohort.arm.isna().sum() == 10
    model = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(cohort := cohort.assign(map=list(small.X)))
    with pytest.warns(UserWarning, match="used as a number|Too few subjects"):
        assert associate_scores(model, cohort, "debt", n_permutations=9).n[0] == 29
    cohort = load_cohort(table, "{participant_id}", na_values={"Age": 77})
    assert_array_equal(cohort[["age", "debt"]][:2], [[np.nan, -999], [-9, -9]])
    with pytest.raises(ValueError, match="na_values names .'iq'., which the cohort table lacks"):
        load_cohort(table, "{participant_id}", na_values={"iq": 77})


@pytest.mark.filterwarnings("ignore:.*are kept apart")
@pytest.mark.parametrize(
    ("labels", "form"),
    [
        ("AA Aa aa other x", "text"),
        *(("MS Ms ms other x", form) for form in ("levels", "category")),
    ],
)
def test_labels_whose_case_matters_are_never_merged(load, small, tmp_path, labels, form):
    if form == "levels":
        (tmp_path / "participants.json").write_text(json.dumps({"a": {"Levels": labels.split()}}))
    cohort = (
        load(a=labels.split() * 6)
        if form != "category"
        else load(b=AGES).assign(a=pd.Categorical(labels.split() * 6))
    )
    model = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(cohort := cohort.assign(map=list(small.X)))
    assert associate_scores(model, cohort, "a", n_permutations=9).contrast[0] == "5 levels"
    model.set_params(adjust="a").fit(cohort[cohort.a.isin(labels.split()[::3])])
    with pytest.raises(ValueError, match="a level that was not seen"):
        model.transform(cohort[1:2])


@pytest.mark.parametrize(
    ("cells", "others", "expected"),
    [
        (["1.234", "987"], "2,5", [1234, 987]),
        (["1.234", "0.987"], "2,5", [1.234, 0.987]),
        (["1,234", "987"], "2.5", [1234, 987]),
        (["1,234,567", "1,234"], "x", [1234567, 1234]),
        (["1\N{NO-BREAK SPACE}234,5", "1'234"], "x", [1234.5, 1234]),
        (["1,2", "1", "2"], "2.5", ["1,2", "1", "2"]),
        (["2E4", "1E3"], "2.5", ["2E4", "1E3"]),
        (["None", "1", "2"], "n/a", ["None", "1", "2"]),
        (["+", "-"], "1", ["+", "-"]),
    ],
)
def test_cells_are_read_as_their_table_writes_them(load, cells, others, expected):
    cohort = load(sep=";", own=(cells * 15)[:30], other=[others] * 30)
    assert cohort.own.tolist()[: len(cells)] == expected


@pytest.mark.parametrize(
    ("cells", "other", "message", "first"),
    [
        (["NA", "EU", "AS"], "n/a", "'NA' is kept as a label", "NA"),
        (["m", "M", "M", "F", "F"], "1", "'m' is taken for a spelling of 'M'", "M"),
        (["Site 1", "site1", "site2", "site1", "x"], "1", "a spelling", "site1"),
        (["Aa", "AA", "aa"], "1", "are kept apart", "Aa"),
        (["1,234", "987"], "1", "ambiguous whether the comma", "1,234"),
        (["1.234", "987"], "1", "ambiguous whether the point", 1.234),
    ],
)
def test_what_is_in_doubt_is_named(load, cells, other, message, first):
    with pytest.warns(UserWarning, match=f"column 'own'.*{message}"):
        assert load(own=(cells * 15)[:30], other=[other] * 30).own.iloc[0] == first


def test_levels_in_a_sidecar_make_labels(load, tmp_path):
    levels = {"Site": [*map(str, range(1, 15)), "99"], "region": ["NA", "EU"], "age": ["89+"]}
    sidecar = {name: {"Levels": dict.fromkeys(own, "")} for name, own in levels.items()}
    (tmp_path / "participants.json").write_text(json.dumps(sidecar))
    cohort = load(site=levels["Site"] * 2, region=levels["region"] * 15, age=AGES)
    assert cohort.site.cat.categories.tolist() == [*range(1, 15), 99]
    assert (cohort.region.iloc[0], cohort.age.iloc[0]) == ("NA", 21)


@pytest.mark.parametrize("sep", "\t,;")
@pytest.mark.parametrize(
    "notes", [{3: '"tall'}, {3: '"', 4: '"'}, {3: '"open', 9: 'shut"'}, {29: '"'}, {2: "5'11\""}]
)
def test_a_stray_quote_swallows_no_row(load, sep, notes):
    column = [notes.get(row, "ok") for row in range(30)]
    for columns in ({"note": column, "age": AGES}, {"age": AGES, "note": column, "b": column}):
        cohort = load(sep=sep, **columns)
        assert (cohort.note.tolist(), cohort.age.tolist()) == (column, list(map(int, AGES)))


def test_quoted_line_breaks_unnamed_columns_and_rows_set_aside(load):
    cohort = load('participant_id,note,age\nsub-01,"a, ""b""\nc",3\nsub-02,d,4\n')
    assert cohort.note.tolist() == ['a, "b"\nc', "d"]
    assert len(load("PARTICIPANT ID\ta\nsub-01\t1\nsub-02\t2\n")) == 2
    with pytest.warns(UserWarning, match="a file is missing: # sub-01"):
        assert len(load("participant_id\tage\n# sub-01\t1\nsub-02\t2\n")) == 1
    with pytest.warns(UserWarning, match="line 2 is taken for a row of units"):
        assert load("participant_id\tage\n\tyears\nsub-02\t2\n").age.tolist() == [2]
    with pytest.raises(ValueError, match="seems to have no header"):
        load("sub-01\t1\nsub-02\t2\n")


def test_a_workbook_and_a_gzipped_table(load, tmp_path):
    book = openpyxl.Workbook()
    for row in [("variable", "meaning"), ("participant_id", "who"), ("size", "mm"), ("a", "b")]:
        book.active.append(row)
    sheet = book.create_sheet("Enrolled")
    for row in [("Participant Id", "size", "b"), ("sub-01", 1.234, "2,5"), ("sub-02", 987, "1,5")]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert load_cohort(tmp_path / "t.xlsx", "{participant_id}")["size"].tolist() == [1.234, 987]
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"id\tage\nsub-02\t3\n"))
    assert load_cohort(tmp_path / "t.gz", "{ID}").age.tolist() == [3]


@pytest.mark.parametrize("style", ["{}", "{:03}", "sub-{}", "SUB-{:04}"])
def test_files_are_found_under_other_spellings_of_an_id(load, style):
    cohort = load(ids=[style.format(number) for number in range(1, 31)], age=AGES)
    assert [path[-6:] for path in cohort["map"]] == IDS


@pytest.fixture
def ages(small, rng):
    return pd.Series(50 + small.scores[:, 0] + rng.normal(0, 5, 30), name="age")


def age_statistic(model, table):
    return associate_scores(model, table, "age", n_permutations=9).statistic[0]


@pytest.mark.parametrize("ids", [IDS, list(range(1, 31)), list(range(30))])
@pytest.mark.parametrize("in_column", [False, True])
def test_rows_meet_subjects_by_id(small, ages, tmp_path, ids, in_column):
    table = pd.DataFrame({"participant_id": ids, "Age": ages})
    X = table.assign(map=list(small.X))
    model = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(
        X if in_column else X.set_index("participant_id")
    )
    save_model(model, tmp_path)
    r = np.corrcoef(ages, model.scores_[:, 0])[0, 1]
    shuffled = table.sort_values("Age", ignore_index=True)
    respelt = shuffled.participant_id.map(lambda each: f"sub-00{str(each).removeprefix('sub-')}")
    for form in (shuffled, shuffled.set_index("participant_id"), shuffled.set_index(respelt)):
        assert_allclose(age_statistic(load_model(tmp_path), form), r * np.sqrt(28 / (1 - r**2)))
    figure = plotting.plot_association(model, shuffled.set_index(respelt).Age)
    assert_allclose(figure.axes[0].collections[0].get_offsets()[:, 0], ages)
    if not in_column:
        with pytest.raises(ValueError, match="does not match the subjects"):
            age_statistic(model, shuffled[["Age"]])


def test_position_counts_only_without_ids(small, ages):
    model, table = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(small.X), ages.to_frame()
    expected = age_statistic(model, table)
    assert_allclose(age_statistic(model, table.sort_values("age")), expected)
    with pytest.warns(UserWarning, match="matched by position"):
        assert_allclose(age_statistic(model, table.assign(participant_id=IDS)), expected)
    with pytest.raises(ValueError, match="had no IDs in the fit"):
        age_statistic(model, table.set_axis(IDS).sort_values("age"))


def test_tables_in_memory_get_the_same_checks(small, ages):
    table = pd.DataFrame({"map": list(small.X), "age": ages, "site": np.arange(30) % 12 + 101})
    model, coded = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(table), ages.mask(ages.index < 2, -999)
    with pytest.warns(UserWarning, match="In 'age', -999.*missing, for 0, 1"):
        assert_allclose(
            age_statistic(model, table.assign(age=coded)), age_statistic(model, table[2:])
        )
    with pytest.raises(ValueError, match="'age' has -999 for 0, 1"):
        model.set_params(adjust="age").fit(table.assign(age=coded))
    with pytest.warns(UserWarning, match="'site' has 12 whole values"):
        model.set_params(adjust="site").fit(table)
    with pytest.warns(UserWarning, match="mostly numbers, but subject 0 has '89\\+'"):
        model.fit(table.assign(site=["89+", "87", "88"] * 10))
    expected = model.fit_transform(table.assign(site=list("abbab") * 6))
    with pytest.warns(UserWarning, match="'A ' is taken for a spelling of 'a'"):
        model.fit(table.assign(site=["A ", *"bbab", *"abbab" * 5]))
    assert_allclose(model.transform(table.assign(site=list("ABBAB") * 6)), expected)
