"""From the fragments' SCF orbitals to those that XR works in."""
