<?xml version="1.0"?>
<!-- Runs the node on Autoware's objects. Its predictions are advisory, not safety-rated. -->
<launch>
  <arg
    name="keep_input_paths"
    default="true"
    description="True adds paths to Autoware's own PredictedObjects. False replaces them, and loses those across crosswalks. It wins over params_file"/>
  <let if="$(var keep_input_paths)" name="usual_input" value="/perception/object_recognition/objects"/>
  <let unless="$(var keep_input_paths)" name="usual_input" value="/perception/object_recognition/tracking/objects"/>
  <arg name="input_topic" default="$(var usual_input)" description="PredictedObjects with keep_input_paths, or else TrackedObjects"/>
  <arg
    name="output_topic"
    default="/perception/object_recognition/prediction/ihmmgp/objects"
    description="PredictedObjects. To feed the planners, give this to Autoware as planning_input_objects_topic_name"/>
  <arg name="path_horizon" default="15.0" description="Seconds, as Autoware's planners expect. It wins over params_file"/>
  <arg name="params_file" default="$(find-pkg-share ihmmgp_ros)/config/ihmmgp.yaml" description="The node's parameters"/>
  <arg name="namespace" default="" description="Of the node's other topics. A relative one goes under a pushed namespace"/>
  <arg name="use_sim_time" default="false" description="Whether ROS time comes from /clock"/>

  <node pkg="ihmmgp_ros" exec="ihmmgp_node" name="ihmmgp" namespace="$(var namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="path_horizon" value="$(var path_horizon)"/>
    <param name="keep_input_paths" value="$(var keep_input_paths)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="/tracks" to="$(var input_topic)"/>
    <remap from="~/predicted_objects" to="$(var output_topic)"/>
  </node>
</launch>
