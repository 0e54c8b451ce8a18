"""A physics-informed network for ν and γ, in DeepXDE.

The network, the collocation points and the schedule are those of DeepXDE's Burgers demo: 3 layers
of 20, 2,540 points, 15,000 steps of Adam, then L-BFGS. The measurements are collocation points too,
as in its inverse demos. As in Raissi et al., log ν starts at −6 and γ at 0.

Single precision is its default. Its manual advises double where L-BFGS stops early.
"""

import os

import numpy as np


def invert(x, t, U, precision):
    """Return (ν, γ) from a run with NaN where it was not measured."""
    os.environ.setdefault("DDE_BACKEND", "tensorflow.compat.v1")
    import deepxde as dde

    dde.config.set_default_float(precision)
    dde.config.set_random_seed(0)
    log_nu, gamma = dde.Variable(-6.0, precision), dde.Variable(0.0, precision)

    def burgers(points, u):
        u_x, u_t = (dde.grad.jacobian(u, points, j=axis) for axis in (0, 1))
        return u_t + gamma * u * u_x - dde.backend.exp(log_nu) * dde.grad.hessian(u, points)

    when, where = np.nonzero(np.isfinite(U))
    points = np.c_[x[where], t[when]]
    box = dde.geometry.GeometryXTime(
        dde.geometry.Interval(x[0], x[-1]), dde.geometry.TimeDomain(t[0], t[-1])
    )
    measured = dde.icbc.PointSetBC(points, U[when, where][:, None])
    data = dde.data.TimePDE(box, burgers, [measured], num_domain=2540, anchors=points)
    model = dde.Model(data, dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3, external_trainable_variables=[log_nu, gamma])
    model.train(iterations=15_000)
    model.compile("L-BFGS", external_trainable_variables=[log_nu, gamma])
    model.train()
    found = model.sess.run([log_nu, gamma])
    return np.exp(found[0]), found[1]
