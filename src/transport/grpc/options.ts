import type { ChannelOptions } from '@grpc/grpc-js';
import { PING_INTERVAL, PING_TIMEOUT, STREAM_WINDOW } from '../http2/limits.ts';

/** With the default of 10 MB, `node:http2` resets streams as soon as a few large transfers share a connection. */
export const MAX_SESSION_MEMORY_MB = 4096;

/** Returns the grpc-js options that give Kiln's clients the same flow-control window and keepalive as its server. */
export function createTransportOptions(maxMessageSize: number): ChannelOptions {
  return {
    'grpc.max_receive_message_length': maxMessageSize,
    // The value -1 means no limit.
    'grpc.max_send_message_length': -1,
    'grpc-node.max_session_memory': MAX_SESSION_MEMORY_MB,
    'grpc-node.flow_control_window': STREAM_WINDOW,
    'grpc.enable_channelz': 0,
    'grpc.keepalive_time_ms': PING_INTERVAL,
    'grpc.keepalive_timeout_ms': PING_TIMEOUT,
  };
}
