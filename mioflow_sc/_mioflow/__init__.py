"""MIOFlow as Huguet et al. (2022) describe it, in the order of the paper.

=================  ==============================================================================
`geodesic.py`      Section 3.1, Definition 2: the diffusion geodesic distance
`autoencoder.py`   Section 3.1, Algorithm 2: the geodesic autoencoder
`ode.py`           Section 3.2, Equation 4: the neural ODE, and its diffusion
`training.py`      Section 3.2, Equation 6 and Algorithm 1: the losses, local and global training
`experiments.py`   The appendix "Experiment details": the settings of each study
`networks.py`      The layers and the optimiser that both networks use
=================  ==============================================================================

Each docstring says where the code departs from the paper. What we train besides is in `_flow`.
"""
