import os

from ihmmgp_ros.ros.loopback import loopback_environment


def test_every_call_gets_a_domain_of_its_own():
    domains = [loopback_environment()["ROS_DOMAIN_ID"] for _ in range(2)]
    assert len({*domains, os.environ["ROS_DOMAIN_ID"], "0"}) == 4


def test_humble_gets_the_variable_that_it_knows(monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", "humble")
    assert loopback_environment()["ROS_LOCALHOST_ONLY"] == "1"
