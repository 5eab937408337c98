"""Makes the network's pretrained weights from simulated traffic. It is no part of the installed package."""
