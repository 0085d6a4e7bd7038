import numpy as np
from varying_for_tests import Maker, close

from streamflow.lti import ChannelModel, Fir
from streamflow.timevarying import TimeVaryingSystem, from_models, inner_outer, least_squares
from streamflow.timevarying.system import parts


def test_factors_share_storage_while_the_system_holds_still_and_move_again_when_it_does():
    models = [ChannelModel(Fir(np.poly(zeros))) for zeros in ([2, 0.5], [-0.3, 1.5])]
    system = from_models(models, [0, 300], 600, tail=2)
    inner, outer = inner_outer(system)
    assert len(np.unique(parts(inner)[0].a.offsets)) < 150
    close(inner.to_dense() @ outer.to_dense(), system.to_dense())
    close(inner.to_dense().T @ inner.to_dense(), np.eye(600))


def test_long_triangular_states_give_the_dense_solution():
    for is_complex in (False, True):
        make = Maker(0, 60, is_complex)
        a = np.tril(make.array(60, 25, 25)) / 6
        system = TimeVaryingSystem(a, make.array(60, 25, 2), make.array(60, 3, 25), make.array(60, 3, 2))
        dense, measured = system.to_dense(), make.array(180)
        close(least_squares(system, measured), np.linalg.lstsq(dense, measured)[0])
        expected = np.linalg.solve(dense.conj().T @ dense + np.eye(120), dense.conj().T @ measured)
        close(least_squares(system, measured, 1.0), expected)
