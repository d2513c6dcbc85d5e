"""An independent solver: the assembled sparse matrix, factorized, in float64.

It shares no code with the package, and builds the element from B-matrices in the textbook way.
"""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def isotropic(young=1.0, poisson=0.3):
    compliance = np.diag([1, 1, 1] + [2 + 2 * poisson] * 3).astype(float)
    compliance[:3, :3] -= poisson * (1 - np.eye(3))
    return young * np.linalg.inv(compliance)


def strain_matrices(edges):
    """B [6, 24] at each of the 8 Gauss points."""
    for point in itertools.product((0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)), repeat=3):
        B = np.zeros((6, 8, 3))
        for n, corner in enumerate(CORNERS):
            x, y, z = (t if side else 1 - t for t, side in zip(point, corner, strict=True))
            dx, dy, dz = np.array([y * z, x * z, x * y]) * (2 * corner - 1) / edges
            B[:, n] = [[dx, 0, 0], [0, dy, 0], [0, 0, dz], [0, dz, dy], [dz, 0, dx], [dy, dx, 0]]
        yield B.reshape(6, 24)


def assemble(scale, D, edges):
    """K, f and each element's degrees of freedom, per unit element volume."""
    shape, Bs = scale.shape, list(strain_matrices(edges))
    voxels = np.indices(shape).reshape(3, -1).T
    nodes = np.ravel_multi_index((voxels[:, None] + CORNERS).T, shape, mode="wrap").T
    dofs = (3 * nodes[:, :, None] + np.arange(3)).reshape(-1, 24)
    s, size = scale.reshape(-1, 1, 1), 3 * scale.size
    values = s * np.mean([B.T @ D @ B for B in Bs], axis=0)
    rows, columns = np.repeat(dofs, 24, axis=1), np.tile(dofs, 24)
    K = scipy.sparse.csc_matrix((values.ravel(), (rows.ravel(), columns.ravel())), (size, size))
    f = np.zeros((size, 6))
    np.add.at(f, dofs, -s * np.mean([B.T @ D for B in Bs], axis=0))
    return K, f, dofs


def solve(scale, young=1.0, poisson=0.3, cell_size=None):
    """C [6, 6] and dC/dscale [x, y, z, 6, 6], for a field without zeros."""
    scale = np.asarray(scale, float)
    D = isotropic(young, poisson)
    edges = np.ones(3) if cell_size is None else np.asarray(cell_size) / np.array(scale.shape)
    K, f, dofs = assemble(scale, D, edges)
    u = np.zeros_like(f)
    if scale.size > 1:
        u[3:] = scipy.sparse.linalg.splu(K[3:, 3:]).solve(f[3:])  # node 0 is held
    strains = [np.eye(6) + B @ u[dofs] for B in strain_matrices(edges)]
    sensitivities = np.mean([e.transpose(0, 2, 1) @ D @ e for e in strains], axis=0) / scale.size
    return np.tensordot(scale.ravel(), sensitivities, 1), sensitivities.reshape(*scale.shape, 6, 6)


def laminate(layers, axis, young=1.0, poisson=0.3):
    """The exact C of equal layers with the given scales, stacked along an axis (Backus)."""
    D, layers = isotropic(young, poisson), np.asarray(layers, float)
    across = [axis, *(3 + other for other in range(3) if other != axis)]  # share their stress
    through = D[:, across] @ np.linalg.solve(D[np.ix_(across, across)], D[across])
    in_plane = D - through
    in_plane[across] = in_plane[:, across] = 0
    harmonic = 0 if (layers == 0).any() else 1 / np.mean(1 / layers)
    return layers.mean() * in_plane + harmonic * through


def layered(stiffnesses, axis):
    """The exact C, or conductivity, of equal layers of any materials (Backus)."""
    size = len(stiffnesses[0])
    across = [axis, *(3 + other for other in range(3) if other != axis)] if size == 6 else [axis]

    def exchanged(M, sign):
        """Swaps the roles of strain and stress across the layers, where the stress is shared."""
        inverse = np.linalg.inv(M[np.ix_(across, across)])
        out = M - M[:, across] @ inverse @ M[across]
        out[:, across], out[across] = sign * M[:, across] @ inverse, sign * inverse @ M[across]
        out[np.ix_(across, across)] = -inverse
        return out

    return exchanged(np.mean([exchanged(np.asarray(M), 1) for M in stiffnesses], 0), -1)


def phases(weights, matrices, expansion=None, cell_size=None, excess=None):
    """A dense solve in torch, which autograd can differentiate, of ``[phase, x, y, z]``.

    ``matrices`` are 6 x 6 stiffnesses or 3 x 3 conductivities. Returns the effective one, each
    voxel's strain [x, y, z, 6, case], the nodes' displacements [x, y, z, 3, case] and, with
    ``expansion`` [phase, 3, 3], the effective tensor of that. ``excess`` [phase] is the part of
    each bulk modulus that is integrated at the element's centre alone.
    """
    shape, size = weights.shape[1:], matrices.shape[-1]
    edges = np.ones(3) if cell_size is None else np.asarray(cell_size) / np.array(shape)
    B = np.array(list(strain_matrices(edges)))
    if size == 3:  # the gradient of u_x is in the rows xx, xy and xz
        B = B[:, [0, 5, 4], ::3]
    voxels, width = np.indices(shape).reshape(3, -1).T, B.shape[-1] // 8
    nodes = np.ravel_multi_index((voxels[:, None] + CORNERS).T, shape, mode="wrap").T
    dofs = (width * nodes[:, :, None] + np.arange(width)).reshape(len(voxels), -1)
    gather = np.eye(width * len(voxels))[dofs]
    B = torch.from_numpy(B @ gather[:, None])  # [voxel, Gauss point, strain, unknown]
    w = weights.flatten(1)
    D = torch.einsum("pe,pij->eij", w, matrices)[:, None]
    K, f = B.flatten(0, 2).T @ (D @ B).flatten(0, 2), -(B.mT @ D).sum((0, 1))
    if excess is not None:
        varying = (B - B.mean(1, keepdim=True))[:, :, :3].sum(2)
        K = K - torch.einsum("e,egi,egj->ij", excess @ w, varying, varying)
        K = K + 1e-11 * K.detach().max() * torch.eye(len(K))  # a fluid flows freely
    u = torch.cat([0 * f[:width], torch.linalg.solve(K[width:, width:], f[width:])])
    strains = (torch.eye(size) + B @ u).mean(1)
    C, alpha = (D[:, 0] @ strains).mean(0), None
    if expansion is not None:
        rows, columns = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
        twice = torch.tensor([1, 1, 1, 2, 2, 2])
        stress = w.T @ (matrices @ (expansion[:, rows, columns] * twice)[:, :, None])[:, :, 0]
        voigt = torch.linalg.solve(C, (stress[:, None] @ strains).mean((0, 1))) / twice
        alpha = voigt[torch.tensor([[0, 5, 4], [5, 1, 3], [4, 3, 2]])]
    return C, strains.view(*shape, size, size), u.view(*shape, width, size), alpha
