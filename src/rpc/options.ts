import type { ChannelOptions } from '@grpc/grpc-js';
import { MINUTE, MiB, SECOND } from '../core/units.ts';

/** Node's default of 10 resets streams as soon as a few large transfers share a connection. */
export const SESSION_MEGABYTES = 4096;
/** HTTP/2's default of 64 KiB allows 3 MB/s across 20 ms. */
export const STREAM_WINDOW = 4 * MiB;
/** Finds a peer that vanished. Other gRPC servers close a connection that pings more often than this. */
export const PING_INTERVAL = 5 * MINUTE;
export const PING_TIMEOUT = 30 * SECOND;

/** The same for grpc-js, which clients use. */
export function transportOptions(maxMessageSize: number): ChannelOptions {
  return {
    'grpc.max_receive_message_length': maxMessageSize,
    'grpc.max_send_message_length': -1,
    'grpc-node.max_session_memory': SESSION_MEGABYTES,
    'grpc-node.flow_control_window': STREAM_WINDOW,
    'grpc.enable_channelz': 0,
    'grpc.keepalive_time_ms': PING_INTERVAL,
    'grpc.keepalive_timeout_ms': PING_TIMEOUT,
  };
}
