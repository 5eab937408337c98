"""The statuses that answers use, which no result shows."""

from support.driving import batches_of, drive, straight

from ihmmgp_ros.traffic import Pipeline
from ihmmgp_ros.traffic.frames import TrackStatus
from ihmmgp_ros.traffic.validation.validator import TrackValidator


def test_between_frames_statuses_stand_unless_a_parked_car_drives_off():
    *_, result = Pipeline().run(
        batches_of([drive("car", 0, 5, straight), drive("parked", 0, 5, lambda seconds: 0 * seconds + 30j)])
    )
    validator, users = TrackValidator(0.5), result.frame.road_users.copy()
    assert validator.latest_statuses(users).tolist() == [TrackStatus.TENTATIVE] * 2
    validator.validate(result.frame, learn=True)
    assert validator.latest_statuses(users).tolist() == [TrackStatus.CONFIRMED, TrackStatus.PARKED]
    users["is_moving"], users["motion"][:, 0] = True, 5
    assert validator.latest_statuses(users).tolist() == [TrackStatus.CONFIRMED] * 2
