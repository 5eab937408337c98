<?xml version="1.0"?>
<!-- Runs the node on Autoware's tracked objects. Its predictions are advisory, not safety-rated. -->
<launch>
  <arg name="input_topic" default="/perception/object_recognition/tracking/objects" description="TrackedObjects"/>
  <arg
    name="output_topic"
    default="/perception/object_recognition/prediction/ihmmgp/objects"
    description="PredictedObjects. To feed the planners, turn off Autoware's own prediction and give /perception/object_recognition/objects"/>
  <arg name="params_file" default="$(find-pkg-share ihmmgp_ros)/config/ihmmgp.yaml" description="The node's parameters"/>
  <arg name="namespace" default="/" description="Of the node's other topics"/>
  <arg name="use_sim_time" default="false" description="Whether ROS time comes from /clock"/>

  <group>
    <set_remap from="~/predicted_objects" to="$(var output_topic)"/>
    <include file="$(dirname)/ihmmgp.launch.xml">
      <arg name="input_topic" value="$(var input_topic)"/>
      <arg name="params_file" value="$(var params_file)"/>
      <arg name="namespace" value="$(var namespace)"/>
      <arg name="use_sim_time" value="$(var use_sim_time)"/>
    </include>
  </group>
</launch>
