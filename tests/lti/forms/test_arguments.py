import pytest
from numpy.testing import assert_allclose

from streamflow.errors import InputError
from streamflow.lti import ChannelModel, Fir, forms, to_tib

CONVERSIONS = [to_tib, forms.to_sos, forms.to_lattice, forms.factor_cascade, forms.schur_parameters]


@pytest.mark.parametrize("convert", CONVERSIONS)
def test_a_model_in_place_of_its_system_is_named(convert):
    with pytest.raises(InputError, match=r"pass its `\.system`"):
        convert(ChannelModel(Fir([1, 0.5]), delay=2))


@pytest.mark.parametrize("convert", [*CONVERSIONS, forms.to_scipy, forms.band_fraction])
def test_what_is_no_system_is_refused(convert):
    with pytest.raises(InputError):
        convert(None)


def test_an_array_is_taken_as_a_response():
    assert_allclose(forms.to_sos([2, 1]), [[2, 1, 0, 1, 0, 0]], atol=1e-14)
