<?xml version="1.0"?>
<!-- Runs the node beside a perception stack. -->
<launch>
  <arg name="input_topic" default="/tracks" description="The tracks. It stands in for /tracks among input_topics"/>
  <arg name="params_file" default="$(find-pkg-share ihmmgp_ros)/config/ihmmgp.yaml" description="The node's parameters"/>
  <arg name="namespace" default="" description="Of the node and its topics. A relative one goes under a pushed namespace"/>
  <arg name="use_sim_time" default="false" description="Whether ROS time comes from /clock"/>

  <node pkg="ihmmgp_ros" exec="ihmmgp_node" name="ihmmgp" namespace="$(var namespace)" output="screen">
    <param from="$(var params_file)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="/tracks" to="$(var input_topic)"/>
  </node>
</launch>
