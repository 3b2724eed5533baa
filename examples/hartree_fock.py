"""A Hartree-Fock loop on PySCF's integrals, driven by Accelerator, beside PySCF's own DIIS."""

import numpy as np
from pyscf import gto, scf

from aaa_array import Accelerator

MOLECULES = {
    "water": "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587",
    "stretched water": "O 0 0 0; H 0 1.5 1.2; H 0 -1.5 1.2",
    "carbon monoxide": "C 0 0 0; O 0 0 1.128",
}


def iterate(field: scf.hf.RHF, accelerator: Accelerator, limit: int = 100) -> tuple[float, int] | None:
    """The energy and the Fock builds, by PySCF's own test on the energy and the orbital gradient."""
    overlap, last = field.get_ovlp(), np.inf
    fock = field.get_fock(dm=field.get_init_guess())
    for cycle in range(1, limit + 1):
        levels, orbitals = field.eig(fock, overlap)
        occupations = field.get_occ(levels, orbitals)
        density = field.make_rdm1(orbitals, occupations)
        built, energy = field.get_fock(dm=density), field.energy_tot(density)
        gradient = np.linalg.norm(field.get_grad(orbitals, occupations, built))
        if abs(energy - last) < field.conv_tol and gradient < field.conv_tol**0.5:
            return energy, cycle
        fock, last = accelerator.step(fock, built), energy
    return None


for name, atoms in MOLECULES.items():
    field = scf.RHF(gto.M(atom=atoms, basis="cc-pvdz", verbose=0)).run(conv_tol=1e-10)
    energy, cycles = iterate(field, Accelerator())
    assert abs(energy - field.e_tot) < 1e-8
    plain = iterate(field, Accelerator("picard", safeguard=False))
    print(
        f"{name}: E = {energy:.8f}, off by {abs(energy - field.e_tot):.0e}. "
        f"Iterations: Accelerator {cycles}, DIIS {field.cycles}, plain {plain[1] if plain else 'fails'}"
    )
