"""Every public name is fully documented, and has a signature that can be read."""

import inspect

import pytest
from numpydoc.validate import validate

import nilearn_smfpca
from nilearn_smfpca import datasets, exceptions, plotting

# The summary is on the first line and may stand alone, and what is returned has a name.
OUR_STYLE = {"GL01", "ES01", "RT02"}


def public():
    for module in (nilearn_smfpca, plotting, datasets, exceptions):
        for name in filter(lambda name: callable(getattr(module, name)), module.__all__):
            yield (path := f"{module.__name__}.{name}"), (found := getattr(module, name))
            for key, method in vars(found).items() if inspect.isclass(found) else ():
                if inspect.isfunction(method) and not key.startswith("_"):
                    yield f"{path}.{key}", method


PUBLIC = dict(public())


@pytest.mark.parametrize("path", PUBLIC)
def test_numpydoc_finds_no_fault(path):
    assert [text for code, text in validate(path)["errors"] if code not in OUR_STYLE] == []
    if ".exceptions." not in path:
        assert len(str(inspect.signature(PUBLIC[path]))) <= 1200


def test_every_fitted_attribute_is_documented():
    data, text = datasets.make_sphere(), nilearn_smfpca.SMFPCA.__doc__
    names = dir(nilearn_smfpca.SMFPCA(1, mesh=data.mesh).fit(data.X))
    assert [n for n in names if n.endswith("_") and n[0] != "_" and n not in text] == []
