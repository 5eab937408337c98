# Every parameter, at its default. Those that a saved model supplies are commented out, so that it
# runs as it was fitted. Copy this file, and uncomment the lines that you change.
/**:
  ros__parameters:
    # Length of a frame, on the input's clock. [s]
    # frame_duration: 0.5
    # Distance over which a field varies. [m]
    # length_scale: 10.0
    # Prior spread of a field's velocities. [m/s]
    # signal_std: 4.0
    # Spread of vehicles about their field. Lower it for more patterns. [m/s]
    # noise_std: 2.0
    # Prior weight of transitions not seen before.
    # alpha: 1.0
    # Prior weight of patterns not seen before.
    # gamma: 1.0
    # Correlation of a field's x and y velocity.
    # rho: 0.0
    # Learn rho for each pattern.
    # estimate_rho: false
    # The exact solver is a reference: it slows down with every frame. [sparse | exact]
    # solver: sparse
    # The paper's algorithm uses every track, never merges or forgets, and has no caps. [default | paper]
    # algorithm: default
    # False freezes the model, which then only recognises its patterns.
    learn: true
    # Past this many at a site, a rare and stale pattern is retired.
    # max_patterns: 64
    # Bounds the area that the sparse solver covers at a site, and so its cost.
    # max_basis_points: 1000
    # Time in which old evidence loses half its weight. 0 never forgets. [s]
    # half_life: 0.0
    # xmin, ymin, xmax, ymax of the only site. Vehicles outside it are not learned from. [m]
    # region: []
    # x, y, x, y, ... of sites to learn beside those that are found. [m]
    # sites: []
    # Past this many, a rarely seen site is retired.
    # max_sites: 1000
    # Coordinate frame to learn in. Empty chooses one that tf does not move.
    # fixed_frame: ''
    # Coordinate frame of the vehicle, if tf has it.
    ego_frame: base_link
    # Where the input gives a class, learn patterns from motor vehicles alone.
    # vehicles_only: true
    # The classes that are motor vehicles, where their names do not tell.
    # vehicle_classes: []
    # The input's velocities are over the ground, or relative to its frame_id, or to be ignored. [input | relative | positions]
    velocity_source: input
    # A longer silence starts a new episode. [s]
    # max_gap: 10.0
    # How long a frame waits for the slower of several topics, and tracks for tf. [s]
    max_wait: 1.0
    # How far ahead patterns are forecast. [s]
    # forecast_horizons: [1.0, 2.0, 5.0, 10.0, 20.0, 30.0]
    # How far ahead paths reach. 0 turns them off. [s]
    path_horizon: 8.0
    # Length of the vehicle whose plan is checked. [m]
    ego_length: 4.7
    # Its width. [m]
    ego_width: 1.9
    # Time that must pass between its use of any ground and another's. [s]
    conflict_margin: 1.5
    # Probability of any conflict from which a plan is not clear.
    conflict_threshold: 0.15
    # One or more topics that carry tracks.
    input_topics: [/tracks]
    # Message type to subscribe with while no publisher shows one.
    input_type: ''
    # PredictedObjects that come in go out with their own paths too.
    keep_input_paths: true
    # Lanelet2 file or folder whose traffic lights go out on ~/traffic_lights.
    lanelet_map: ''
    # Model file that the node loads at start, if present, and saves to.
    model_path: ''
    # Wall time between the node's saves. 0 saves only on request and at exit. [s]
    save_period: 60.0
