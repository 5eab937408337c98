# The paper's setting for NGSIM's Lankershim Boulevard, as far as it is known. It is here to compare with:
# for use on traffic, start from the defaults or from `ihmmgp tune`.
#
# The paper scales its scene to [0, 1]^2, and gives l0 = 0.1, sigma0 = 0.1 and sigma = 0.15 in those units.
# It says neither how large the scene is nor how it scales velocities, so two things are ASSUMED:
#   - one unit of length is 100 m along both axes, about an intersection with its queues;
#   - one unit of velocity is 15 m/s, about free-flowing traffic on such a road.
# For other assumptions, scale length_scale with the first, and signal_std and noise_std with the second.
# These values have not been run on that recording, and need not give the paper's 99 patterns.
/**:
  ros__parameters:
    # From the paper.
    algorithm: paper
    frame_duration: 0.5
    alpha: 1.0
    gamma: 1.0
    # From the paper, through the assumptions above.
    length_scale: 10.0
    signal_std: 1.5
    noise_std: 2.25
    # The paper estimates rho, but with a factor that drives the estimate to 0.
    rho: 0.0
    estimate_rho: false
    # The paper's solver is `exact`, which cannot keep up with live traffic for long.
    solver: sparse
