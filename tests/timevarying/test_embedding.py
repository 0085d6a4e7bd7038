import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from varying_for_tests import Maker, close, edges, makers, singular_values, stage_matrix

from streamflow.errors import InputError
from streamflow.timevarying import lossless_embedding


def leading(counts, among):
    return np.concatenate([start + np.arange(count) for start, count in zip(edges(among), counts, strict=False)])


@given(makers, st.sampled_from([0.1, 0.9, 0.999999]), st.booleans())
def test_a_contraction_is_the_corner_of_a_system_with_unitary_stages(make, norm, deficient):
    system, dense = make.deficient(causal=True) if deficient else make.one_way()
    scale = norm / (singular_values(dense).max(initial=0.0) or 1.0)
    lossless = lossless_embedding(system * scale)
    for k in range(make.steps):
        stage = stage_matrix(lossless, k)
        close(stage.conj().T @ stage, np.eye(len(stage)))
    rows, columns = leading(system.outputs, lossless.outputs), leading(system.inputs, lossless.inputs)
    close(lossless.to_dense()[np.ix_(rows, columns)], dense * scale)
    assert np.array_equal(lossless.outputs, system.outputs + system.inputs)
    assert np.all(lossless.orders <= system.orders)


def test_a_norm_just_over_one_is_refused():
    system, dense = Maker(0, 20, False).one_way()
    with pytest.raises(InputError, match=r"not contractive: its norm from step \d+ on"):
        lossless_embedding(system * (1.000001 / singular_values(dense)[0]))
