import type { ChannelOptions } from '@grpc/grpc-js';
import { MINUTE, MiB, SECOND } from '../core/units.ts';

/** The settings of grpc-js that servers and clients share. */
export function transportOptions(maxMessageSize: number): ChannelOptions {
  return {
    'grpc.max_receive_message_length': maxMessageSize,
    'grpc.max_send_message_length': -1,
    // In megabytes. The default of 10 resets streams as soon as a few large transfers share a connection.
    'grpc-node.max_session_memory': 4096,
    // HTTP/2's default of 64 KiB allows 3 MB/s across 20 ms.
    'grpc-node.flow_control_window': 4 * MiB,
    'grpc.enable_channelz': 0,
    // Finds a peer that vanished. Other gRPC servers close a connection that pings more often than this.
    'grpc.keepalive_time_ms': 5 * MINUTE,
    'grpc.keepalive_timeout_ms': 30 * SECOND,
  };
}
