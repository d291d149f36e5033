<?xml version="1.0"?>
<!--
  Fast DDS for point clouds that cross a network. Its default shared-memory segment (512 KB) is
  smaller than one scan, and best-effort scans are lost. Set both for the publisher above all, and
  for the node; Humble and Jazzy read only the first name:

    export FASTRTPS_DEFAULT_PROFILES_FILE=/path/to/this/file
    export FASTDDS_DEFAULT_PROFILES_FILE=$FASTRTPS_DEFAULT_PROFILES_FILE

  It uses UDP on every interface, also where ROS_LOCALHOST_ONLY is set. On a robot that must keep
  its traffic to itself, use fastdds_large_messages_local.xml.

  Between machines, also let the kernel grant the socket buffers:

    sudo sysctl -w net.core.rmem_max=16777216 net.core.wmem_max=16777216
-->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>large_shm</transport_id>
        <type>SHM</type>
        <segment_size>67108864</segment_size>
      </transport_descriptor>
      <transport_descriptor>
        <transport_id>large_udp</transport_id>
        <type>UDPv4</type>
        <sendBufferSize>16777216</sendBufferSize>
        <receiveBufferSize>16777216</receiveBufferSize>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="large_messages" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>large_shm</transport_id>
          <transport_id>large_udp</transport_id>
        </userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
      </rtps>
    </participant>
  </profiles>
</dds>
