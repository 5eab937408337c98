"""Model files to start from."""

from support.scenes import tidal_flow

from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline


def saved_model(path, seconds=10, **parameters):
    """Save some tides, which are patterns 0 and 1, and return the file's bytes."""
    pipeline = Pipeline(Parameters(**parameters))
    list(pipeline.run(tidal_flow(0, seconds)))
    save_model(pipeline, path)
    return path.read_bytes()


def watched(path):
    """Return the seconds that a model file has learned from."""
    return sum(site.watched for site in load_model(path).sites)
