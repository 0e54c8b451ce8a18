"""A physics-informed network for ν and γ, in DeepXDE.

"demo" is DeepXDE's forward Burgers demo: 3 layers of 20, 2,540 collocation points, 15,000 steps of
Adam, then L-BFGS. "paper" is the code of Raissi et al. for this very inversion: 8 layers of 20,
scaled inputs, and L-BFGS alone. In both, the measurements are collocation points, log ν starts at
−6 and γ at 0, and L-BFGS and the precision have DeepXDE's defaults.

The backend is PyTorch, whose L-BFGS its manual prefers to TensorFlow Probability's. That of its
tensorflow.compat.v1 backend never moves the network's weights under TensorFlow 2.22.
"""

import os

import numpy as np


def invert(x, t, U, settings):
    """Return (ν, γ) from a run with NaN where it was not measured."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_random_seed(0)
    log_nu, gamma = dde.Variable(-6.0), dde.Variable(0.0)

    def burgers(points, u):
        u_x, u_t = (dde.grad.jacobian(u, points, j=axis) for axis in (0, 1))
        return u_t + gamma * u * u_x - dde.backend.exp(log_nu) * dde.grad.hessian(u, points)

    when, where = np.nonzero(np.isfinite(U))
    points = np.float32(np.c_[x[where], t[when]])
    box = dde.geometry.GeometryXTime(
        dde.geometry.Interval(x[0], x[-1]), dde.geometry.TimeDomain(t[0], t[-1])
    )
    measured = dde.icbc.PointSetBC(points, U[when, where][:, None])
    depth, extra = (3, 2540) if settings == "demo" else (8, 0)
    network = dde.nn.FNN([2, *[20] * depth, 1], "tanh", "Glorot normal")
    model = dde.Model(dde.data.TimePDE(box, burgers, [measured], extra, anchors=points), network)
    if settings == "demo":
        model.compile("adam", lr=1e-3, external_trainable_variables=[log_nu, gamma])
        model.train(iterations=15_000)
    else:
        low, high = dde.backend.as_tensor(np.array([points.min(axis=0), points.max(axis=0)]))
        network.apply_feature_transform(lambda inputs: 2 * (inputs - low) / (high - low) - 1)
    model.compile("L-BFGS", external_trainable_variables=[log_nu, gamma])
    model.train()
    return np.exp(log_nu.item()), gamma.item()
