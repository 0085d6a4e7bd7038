import pytest
from numpy.testing import assert_allclose

from streamflow.errors import InputError
from streamflow.lti import ChannelModel, Fir, as_model, forms, to_tib

CONVERSIONS = [to_tib, forms.to_sos, forms.to_lattice, forms.factor_cascade, forms.schur_parameters]


@pytest.mark.parametrize("convert", CONVERSIONS)
def test_a_model_is_converted_with_its_delay(convert):
    made = convert(ChannelModel(Fir([0, 1]), delay=2))
    system = as_model(made[1] if isinstance(made, tuple) else made).system
    assert_allclose(system.impulse_response(6).ravel(), [0, 0, 0, 1, 0, 0], atol=1e-12)


@pytest.mark.parametrize("convert", [*CONVERSIONS, forms.to_scipy, forms.band_fraction])
def test_what_is_no_system_is_refused(convert):
    with pytest.raises(InputError):
        convert(None)


def test_an_array_is_taken_as_a_response():
    assert_allclose(forms.to_sos([2, 1]), [[2, 1, 0, 1, 0, 0]], atol=1e-14)
