import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca.connectivity.confounds import displacement_in, load_confounds

TSV = "csf\tdérivée\tone\n1234.5\tn/a\t1\n1230.25\t-0.5\t1\n1228\t1e-3\t1\n"
EXPECTED = [[1234.5, -0.5], [1230.25, -0.5], [1228, 0.001]]
EUROPEAN = TSV.replace("\t", ";").replace(".", ",")
SAVED = {
    "tsv": TSV.encode(),
    "csv": TSV.replace("\t", ",").encode(),
    "empty cell": TSV.replace("\t", ", ").replace("n/a", "").encode(),
    "headerless": TSV.split("\n", 1)[1].replace("\t", "   ").encode(),
    "bom": TSV.split("\n", 1)[1].encode("utf-8-sig"),
    "utf-16": TSV.encode("utf-16"),
    "utf-16 unmarked": TSV.encode("utf-16-be"),
    "code page": TSV.encode("cp1252"),
    "crlf": TSV.replace("\n", "\r\n").encode(),
    "decimal commas": EUROPEAN.encode(),
    "spaces and decimal commas": EUROPEAN.replace(";", " ").encode(),
    "quoted decimal commas": "".join(f'"{r}"\n' for r in EUROPEAN.split())
    .replace(";", '","')
    .encode(),
    "mixed marks": TSV.replace("-0.5", "-0,5").encode(),
    "mixed marks and thousands": TSV.replace("1234.5", "1.234,5").encode(),
    "thousands": EUROPEAN.replace("\n1", "\n1.").encode(),
    "title": ("Motion, subject 1\n\n" + TSV).encode(),
    "padded title": ("Motion;;\n" + EUROPEAN).encode(),
    "blank rows": (TSV + "\t\t\n\n").encode(),
    "pandas index": pd.DataFrame(EXPECTED, columns=["a", "b"]).to_csv().encode(),
    "pandas numbers": pd.DataFrame(EXPECTED).to_csv(index=False).encode(),
    "pandas defaults": pd.DataFrame(EXPECTED).to_csv().encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_result(tmp_path, form):
    (tmp_path / "c.txt").write_bytes(SAVED[form])
    assert_allclose(load_confounds(tmp_path / "c.txt", 3), EXPECTED)


def test_in_memory_forms():
    table = pd.DataFrame({"a": [1234.5, 1230.25, 1228], "b": ["n/a", "-0.5", "1e-3"], "c": np.nan})
    with pytest.warns(UserWarning, match=r"no value in the columns \['c'\]"):
        assert_allclose(load_confounds(table, 3), EXPECTED)
    assert_allclose(load_confounds(np.array([3, 1, 2]), 3), [[3], [1], [2]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [("fd\n0,5\n1,25\n", [[0.5], [1.25]]), ("a,b\n0,5\n1,25\n", [[0, 5], [1, 25]])],
)
def test_a_header_settles_what_a_lone_comma_means(tmp_path, text, expected):
    (tmp_path / "c.csv").write_text(text)
    assert_allclose(load_confounds(tmp_path / "c.csv", 2), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,25\n", "ambiguous whether '0,5'"),
        ("1,234;5\n2,345;6\n", "decimals or thousands"),
        ("1\t2\n3\n4\t5\n", "line 2 has 1 values"),
        ("1 2\n3 x\n", "line 2 has 'x'"),
        ("a\tb\n1\t2\n3\tn/a\n", "missing or infinite value in column 'b', frame 1"),
        ("1\n2\n3\n", "3 rows but the run has 2"),
        ("a b c\n#DIV/0! 1 2\n3 4 5\n", "line 2 has '#DIV/0!'"),
        ("", "no row of numbers"),
        ("a b c\n1 2 #DIV/0!\n3 4 5\n", "line 2 has '#DIV/0!'"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "c.csv").write_text(text)
    with pytest.raises(ValueError, match=f"c.csv.*{message}"):
        load_confounds(tmp_path / "c.csv", 2)


@pytest.mark.parametrize("ending", ["", " ", " \t"])
def test_the_hcps_movement_regressors(tmp_path, rng, ending):
    values = np.r_[np.zeros((1, 12)), rng.normal(0, 3, (20, 12)).round(6)]
    lines = (" ".join(f"{each:10.6f}" for each in row) + ending + "\n" for row in values)
    (tmp_path / "Movement_Regressors.txt").write_text("".join(lines))
    assert_allclose(load_confounds(tmp_path / "Movement_Regressors.txt", 21), values)


@pytest.mark.parametrize("tag", ["", "_hash-1a2b+3c"])
def test_the_filtered_displacement_of_xcp_d_counts(tag):
    table = pd.DataFrame(
        {"framewise_displacement": [0.4], "framewise_displacement_filtered": [0.1]}
    )
    assert displacement_in(table.add_suffix(tag)).tolist() == [0.1]
    assert displacement_in(table.iloc[:, :1].add_suffix(tag)).tolist() == [0.4]
