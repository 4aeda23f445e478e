"""The XR Hamiltonian over product states: terms, overlap series and eigensolver."""
