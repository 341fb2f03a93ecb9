import type { ChannelOptions } from '@grpc/grpc-js';
import { PING_INTERVAL, PING_TIMEOUT, STREAM_WINDOW } from '../http2/limits.ts';

/** Node's default of 10 resets streams as soon as a few large transfers share a connection. */
export const MAX_SESSION_MEMORY_MB = 4096;

/** Gives grpc-js, which Kiln's clients use, the same window and keepalive as the server has. */
export function createTransportOptions(maxMessageSize: number): ChannelOptions {
  return {
    'grpc.max_receive_message_length': maxMessageSize,
    'grpc.max_send_message_length': -1,
    'grpc-node.max_session_memory': MAX_SESSION_MEMORY_MB,
    'grpc-node.flow_control_window': STREAM_WINDOW,
    'grpc.enable_channelz': 0,
    'grpc.keepalive_time_ms': PING_INTERVAL,
    'grpc.keepalive_timeout_ms': PING_TIMEOUT,
  };
}
