"""The paper's equations, written densely and without any of the package's code."""

import numpy as np
from numpy.testing import assert_allclose


def matrices(coords, faces, face_weights=None):
    """Assemble triangle by triangle, with the cotangent formula."""
    mass, stiffness = np.zeros((2, len(coords), len(coords)))
    for index, face in enumerate(faces):
        for i, j, k in (face, np.roll(face, 1), np.roll(face, 2)):
            a, b = coords[i] - coords[k], coords[j] - coords[k]
            area = np.linalg.norm(np.cross(a, b)) / 2
            share = area / 12 * (1 if face_weights is None else face_weights[index])
            mass[[i, j, k], [j, i, k]] += [share, share, 2 * share]
            stiffness[[i, j, i, j], [j, i, i, j]] += np.array([-1, -1, 1, 1]) * (a @ b) / (4 * area)
    return mass, stiffness


def penalty(coords, faces, weights=None):
    mass, stiffness = matrices(
        coords, faces, None if weights is None else (1 / weights)[faces].mean(1)
    )
    return stiffness @ np.linalg.solve(mass, stiffness)


def smfpca(X, mesh, alphas, project=False, weights=None):
    """Return components and scores from the top eigenvector of X S X'."""
    X, mass = X - X.mean(axis=0), matrices(*mesh)[0]
    components, scores = [], []
    for index, alpha in enumerate(alphas):
        rough = penalty(*mesh, None if weights is None else weights[index])
        smoothed = np.linalg.solve(np.eye(len(mass)) + alpha * rough, X.T)
        u = np.linalg.eigh(X @ smoothed)[1][:, -1]
        f = smoothed @ u
        norm = np.sqrt(f @ mass @ f)
        components.append(f / norm)
        scores.append(u * norm)
        X = X - np.outer(u, u @ X if project else f)
    return np.array(components), np.array(scores).T


def alternate(values, bases, rough, u, n_iter=2000):
    """Minimise the objective for samples with their own points by exact alternation."""
    grams = np.array([basis.T @ basis for basis in bases])
    loads = np.array([basis.T @ x for basis, x in zip(bases, values, strict=True)])
    for _ in range(n_iter):
        f = np.linalg.solve(np.tensordot(u**2, grams, 1) + (u @ u) * rough, u @ loads)
        u, last = loads @ f / (grams @ f @ f + f @ rough @ f), u
        if np.abs(u - last).max() < 1e-13:
            break
    return u, f


def assert_same_up_to_sign(actual, expected, atol):
    signs = np.sign(np.sum(actual * expected, axis=-1, keepdims=True))
    assert_allclose(actual * signs, expected, rtol=0, atol=atol)


def flat(img):
    """Return an image's values, left first."""
    return np.concatenate([img.data.parts[side] for side in sorted(img.data.parts)])


def sheet(n_x, n_y):
    """Return a planar grid with unit spacing."""
    x, y = np.divmod(np.arange(n_x * n_y), n_y)
    a = np.flatnonzero((x < n_x - 1) & (y < n_y - 1))
    faces = np.vstack([np.c_[a, a + n_y, a + n_y + 1], np.c_[a, a + n_y + 1, a + 1]])
    return np.c_[x, y, 0 * x].astype(float), faces
