<?xml version="1.0"?>
<!-- Plays a bag through the node, and shows the result in RViz. -->
<launch>
  <arg name="bag" description="The bag's folder"/>
  <arg name="rate" default="1.0" description="Times faster than recorded"/>
  <arg name="input_topic" default="/tracks" description="The bag's topic of tracks"/>
  <arg name="params_file" default="$(find-pkg-share ihmmgp_ros)/config/ihmmgp.yaml" description="The node's parameters"/>
  <arg name="use_rosbag2" default="true" description="Play with `ros2 bag play`, or else with `ihmmgp replay`"/>
  <arg name="rviz" default="true" description="Whether to start RViz"/>
  <arg name="rviz_config" default="$(find-pkg-share ihmmgp_ros)/config/ihmmgp.rviz" description="RViz's displays"/>
  <arg name="frame_id" default="map" description="The tracks' coordinate frame, which RViz is fixed to"/>

  <!-- First, so that a missing RViz fails the launch before anything has started. -->
  <node if="$(var rviz)" pkg="rviz2" exec="rviz2" args="-d $(var rviz_config) -f $(var frame_id)">
    <param name="use_sim_time" value="true"/>
    <remap from="/tracks" to="$(var input_topic)"/>
    <!-- Follows the node into a pushed namespace. -->
    <remap from="/ihmmgp/markers" to="ihmmgp/markers"/>
  </node>

  <include file="$(dirname)/ihmmgp.launch.xml">
    <arg name="input_topic" value="$(var input_topic)"/>
    <arg name="params_file" value="$(var params_file)"/>
    <arg name="use_sim_time" value="true"/>
  </include>

  <!-- The node learns the tracks' type from their publisher, so each player waits for it to subscribe. -->
  <executable
    if="$(var use_rosbag2)"
    cmd="$(exec-in-pkg ihmmgp ihmmgp_ros) play $(var bag) --rate $(var rate) --wait-for ihmmgp"
    output="screen"/>
  <executable
    unless="$(var use_rosbag2)"
    cmd="$(exec-in-pkg ihmmgp ihmmgp_ros) replay $(var bag) --rate $(var rate) --wait-for ihmmgp"
    output="screen"/>
</launch>
