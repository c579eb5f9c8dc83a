import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nilearn_smfpca import SMFPCA, RSFCMapper, load_cohort

TSV = "participant_id\tage\tsite\n007\t41.5\tKöln\n7\tn/a\tBonn, Nord\n010\t23\tKöln\n"
SAVED = {
    "tsv": TSV.encode(),
    "utf-16": TSV.replace("\n", "\r\n").encode("utf-16"),
    "european": ("Study;;\n\n" + TSV.replace("\t", ";").replace(".", ",") + ";;\n").encode(
        "utf-8-sig"
    ),
    "quoted": TSV.replace("\t", ",").replace("Bonn, Nord", '"Bonn, Nord"').encode(),
}


@pytest.fixture
def folder(tmp_path):
    for name in itertools.product(["7", "010", "007"], ["lh.a.mgh", "rh.a.mgh"]):
        (path := tmp_path.joinpath("[data]", *name)).parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    return tmp_path / "[data]"


@pytest.mark.parametrize("form", [*SAVED, "xlsx"])
def test_saved_forms_give_one_cohort(folder, form):
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in [
            ["participant_id", "age", "site"],
            [7, 41.5, "Köln"],
            [7, None, "Bonn, Nord"],
            ["010", 23, "Köln"],
        ]:
            book.active.append(row)
        book.active["A2"].number_format = "000"
        book.save(folder / "table")
    else:
        (folder / "table").write_bytes(SAVED[form])
    cohort = load_cohort(folder / "table", ("{participant_id}/lh.*", "{participant_id}/rh.*"))
    assert list(cohort.index) == ["007", "7", "010"]
    assert list(cohort) == ["age", "site", "left", "right"]
    assert_array_equal(cohort.age, [41.5, np.nan, 23])
    assert list(cohort.site) == ["Köln", "Bonn, Nord", "Köln"]
    assert list(cohort.right) == [str(folder / each / "rh.a.mgh") for each in cohort.index]


def test_what_cannot_be_matched_is_named(folder, monkeypatch):
    monkeypatch.chdir(folder)
    table = pd.DataFrame({"id": ["007", "8", "7", "9"], "age": [1, 2, 3, 4]})
    with pytest.warns(UserWarning, match="a file is missing: 8, 9") as said:
        assert list(load_cohort(table, "{id}/lh.a.mgh").age) == [1, 3]
    assert len(said) == 1
    assert [len(each) for each in load_cohort(table[::2], {"runs": "{id}/*"}).runs] == [2, 2]
    for rows, pattern, message in [
        (table.assign(id=list("1221")), "{id}", "IDs are repeated: 2, 1"),
        (table, "{id}/*.mgh", "several files for 007, 7"),
        (table.assign(a=7), "{a}/lh.a.mgh", "more than once, for 007, 8"),
        (table, "{subject}/lh.a.mgh", r"\['subject'\], which the cohort table lacks"),
        (table, "{id}/absent", "For 007, nothing matches .*007/absent"),
        (table.assign(id=["7", None, "8", "9"]), "{id}", "no id in rows 1"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            load_cohort(rows, pattern)


def test_messages_name_the_subject_by_id(brain, tmp_path):
    X = pd.DataFrame({"map": [*brain.imgs[:9], tmp_path / "absent.mgh"]}, index=list("abcdefghij"))
    with pytest.raises(FileNotFoundError, match="Subject j: "):
        SMFPCA().fit(X)
    with pytest.raises(FileNotFoundError, match="Subject j: "):
        RSFCMapper(brain.cortex, mesh=brain.mesh).fit_transform(X[9:])
    with pytest.raises(ValueError, match="IDs are repeated: a"):
        SMFPCA().fit(X.rename({"b": "a"}))
